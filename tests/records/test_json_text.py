import random

import pytest

from indep_agent.records.documents import json_text
from indep_agent.records.documents.decoding import decode_values
from indep_agent.records.formats import json_decoder
from indep_agent.records.rejections import MAX_DEPTH, Unusable


@pytest.mark.parametrize("cached_bytes", [1, 2000, 10**6])
def test_screening_many_values_finds_what_checking_each_does(monkeypatch, cached_bytes):
    monkeypatch.setattr(json_decoder, "_CACHED_BYTES", cached_bytes)
    chance = random.Random(0)

    def value():
        depth = chance.choice([0, 0, 3, MAX_DEPTH, MAX_DEPTH + 1])
        text = chance.choice([b"", b"", "é".encode(), b"\xc3", b"\xa9"])
        opening, closing = chance.choice([(b"[", b"]"), (b"{", b"}")])
        spaces = b" " * chance.choice([0, chance.randrange(130)])
        return chance.choice(
            [spaces + opening * depth + closing * depth + text, text + spaces + opening * depth]
        )

    reasons = set()
    for size in (0, 1, 2, 500, 500):
        values, expected = [value() for _ in range(size)], {}
        for row, each in enumerate(values):
            try:
                json_text.check(each)
            except Unusable as problem:
                expected[row] = problem.reason
        rejected = decode_values(json_decoder.JsonDecoder(), values).rejected
        assert {row: reason for row, reason, *_ in rejected if reason in ("not_utf8", "too_deep")} == expected
        reasons.update(expected.values())
    assert reasons == {"not_utf8", "too_deep"}
