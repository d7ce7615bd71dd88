"""Runs the incidents of a topology on Kafka, in one of its workers."""
