// Figures, times and labels as people read them. All times are in UTC, as the windows are.

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const UNDEFINED = "–";

const GLOSSARY = {
  distance: "Share of the records that would have to move for the columns to be independent, from 0 to 1.",
  noise_floor: "The distance that independent columns would show by chance, with this many records.",
  excess: "The distance above the noise floor. This is the strength of the dependence.",
  shift: "How far the pattern of dependence is from the reference. A change of traffic mix does not move it.",
  detectable: "About the smallest share of the records that a change must move to raise an alert now.",
  p_value: "The chance of a dependence this strong if the columns were independent.",
  count: "Records in the window.",
  score: "The evidence of a change in a field, as a share of what it takes to fire.",
  pooled: "It has too many values to keep apart, so they are pooled. That understates its ties.",
  repeats: "About the share of the records that repeat a value of the unique field.",
};

const wholeNumbers = new Intl.NumberFormat("en-US", { maximumFractionDigits: 0 });
const shortNumbers = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });

const figure = (value) => (isShown(value) ? value.toFixed(3) : UNDEFINED);
const whole = (value) => wholeNumbers.format(value);
const short = (value) => (Math.abs(value) < 10_000 ? whole(value) : shortNumbers.format(value));
const amount = (value) => (value < 10 && !Number.isInteger(value) ? value.toFixed(1) : whole(value));
const plural = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

function chance(value) {
  if (!isShown(value)) return UNDEFINED;
  return value < 0.001 ? "< 0.001" : value.toFixed(3);
}

function percent(share) {
  return share > 0 && share < 0.001 ? "under 0.1%" : `${(100 * share).toFixed(1)}%`;
}

/** A share that is only known roughly. */
const roughly = (share) => (isShown(share) ? `${Number((100 * share).toPrecision(share < 0.095 ? 1 : 2))}%` : UNDEFINED);

const shareOfLimit = (score) => (score < 2 ? `${Math.round(100 * score)}%` : ratio(score, 1));

function ratio(observed, expected) {
  if (!(expected > 0)) return observed > 0 ? "new" : UNDEFINED;
  const times = observed / expected;
  return `${times >= 10 || times === 0 ? short(times) : times.toFixed(times < 0.095 ? 2 : 1)}×`;
}

const valueLabel = (value) => (value === null ? "(missing)" : value);
const cellLabel = (values) => values.map(valueLabel).join(" · ");

const datePart = (time) => new Date(time).toISOString().slice(0, 10);
const clockPart = (time, unit) => new Date(time).toISOString().slice(11, unit % MINUTE ? 19 : 16);

/** A time, no finer than a multiple of `unit` needs. */
function moment(time, unit) {
  return unit % DAY ? `${datePart(time)} ${clockPart(time, unit)}` : datePart(time);
}

/** From `start` up to `end`. Whole days are named by the first and the last of them. */
function period(start, end, unit) {
  if (unit % DAY === 0) {
    return end - start === DAY ? datePart(start) : `${datePart(start)} to ${datePart(end - DAY)}`;
  }
  const sameDay = datePart(start) === datePart(end);
  return `${moment(start, unit)} to ${sameDay ? clockPart(end, unit) : moment(end, unit)}`;
}

function windowName(monitor, point) {
  if (!monitor.window) return `After ${plural(point.count, "record")}`;
  // A day in another zone starts at some hour of UTC.
  const unit = monitor.step % DAY === 0 && point.at % DAY ? MINUTE : monitor.step;
  return period(point.at - monitor.window, point.at, unit);
}
