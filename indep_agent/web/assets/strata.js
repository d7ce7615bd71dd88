// What a monitor with `given` or `unit` adds: what its records are worth, and the rates and strata behind its tie.

function listOf(id, title, headings, numbers, rows) {
  const kind = (index, otherwise) => (index >= headings.length - numbers ? "number" : otherwise);
  return [
    h("div", { class: "section-head" }, h("h3", {}, title)),
    h(
      "div",
      { class: "scrolls" },
      h(
        "table",
        { class: "list cells", id },
        h("tr", {}, headings.map((name, index) => h("th", { class: kind(index, null) }, name))),
        rows.map((row) => h("tr", {}, row.map((text, index) => h("td", { class: kind(index, "value") }, text)))),
      ),
    ),
  ];
}

function rateRow({ stratum, among, column, value, count, rate, other_rate: otherRate }) {
  const group = Object.entries(among).map(([name, label]) => `${name} = ${valueLabel(label)}`);
  return [valueLabel(stratum), group.join(", "), `${column} = ${valueLabel(value)}`, whole(count), h("strong", {}, percent(rate)), percent(otherRate)];
}

function strataAndUnits(record) {
  const { given, unit, rates, strata, effective_count: worth } = record;
  const facts = [
    given && `The figures are those of the tie that is left within each value of ${given}.`,
    isShown(worth) && `Records with one ${unit} are not independent: these are worth about ${whole(worth)} that are.`,
  ].filter(Boolean);
  const stratumRow = (each) => [valueLabel(each.value), whole(each.count), figure(each.distance), figure(each.noise_floor)];
  return [
    facts.length > 0 && h("p", { class: "muted", id: "adjusted" }, facts.join(" ")),
    rates?.length > 0 &&
      listOf("rates", "Rates that differ", [given, "Group", "Outcome", "Records", "Rate", "The rest"], 3, rates.map(rateRow)),
    strata?.length > 0 &&
      listOf("strata", "Strata that add most", [given, "Records", "Distance", "Noise floor"], 3, strata.map(stratumRow)),
  ];
}
