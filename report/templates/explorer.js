// Survival for one patient: S(t) = exp(-m H(t) exp((x - r)'b)), where H is that of the reference patient r.
// With a competing event, the curves are the cumulative incidences of the two events, from their two hazards.
(() => {
  "use strict";
  const model = JSON.parse(document.getElementById("model").textContent);
  const chart = document.getElementById("chart");
  const plot = { left: 56, right: 740, top: 14, bottom: 290 };
  const horizon = model.times[model.times.length - 1];
  const x = (time) => plot.left + ((plot.right - plot.left) * time) / horizon;
  const spans = [0.004, 0.02, 0.04, 0.08, 0.12, 0.2, 0.32, 0.4, 0.6, 0.8]; // each has round quarters
  let [lowest, span] = [0, 1];
  const y = (share) => plot.bottom - ((plot.bottom - plot.top) * (share - lowest)) / span;
  const percent = (shares) => `${(100 * shares[shares.length - 1]).toFixed(1)}%`;
  const brief = (value) => String(Number(value.toPrecision(3)));

  function control(id, label, element) {
    const wrapper = document.createElement("label");
    element.id = id;
    element.addEventListener("input", update);
    wrapper.append(label, element);
    document.getElementById("controls").append(wrapper);
    return element;
  }

  function choice(id, label, options) {
    const select = document.createElement("select");
    options.forEach((text) => select.add(new Option(text)));
    return control(id, label, select);
  }

  function shape(name, attributes, text) {
    const element = document.createElementNS(chart.namespaceURI, name);
    Object.entries(attributes).forEach(([key, value]) => element.setAttribute(key, value));
    element.textContent = text || "";
    return chart.appendChild(element);
  }

  // Each regressor gives a function that returns its value: a number, or a level.
  function regressorControl(regressor, index) {
    const [id, start] = [`regressor-${index}`, model.clusters[0].reference[index]];
    if (regressor.kind === "number") {
      const input = Object.assign(document.createElement("input"), { type: "number", step: "any", value: start });
      control(id, regressor.label, input);
      return () => input.valueAsNumber;
    }
    const values = regressor.levels || [0, 1];
    const select = choice(id, regressor.label, regressor.levels || ["no", "yes"]);
    select.selectedIndex = values.indexOf(start);
    return () => values[select.selectedIndex];
  }

  function design(patient) {
    return model.regressors.flatMap(({ levels }, index) =>
      levels ? levels.slice(1).map((level) => Number(level === patient[index])) : [patient[index]]);
  }

  const hasProfiles = model.clusters.length > 1;
  const profile = hasProfiles && choice("profile", "Profile", model.clusters.map((_, index) => `Profile ${index + 1}`));
  const inputs = model.regressors.map(regressorControl);
  const hospital = choice("hospital", "Hospital", ["Frailty 1", ...model.hospitals.map((one) => one.name)]);
  hospital.parentElement.style.display = model.hospitals.length ? "" : "none";
  document.getElementById("controls").style.display = hasProfiles || inputs.length || model.hospitals.length ? "" : "none";

  const levels = [0, 0.25, 0.5, 0.75, 1].map((part) => {
    shape("line", { x1: plot.left, x2: plot.right, y1: y(part), y2: y(part), stroke: "#e3e7eb" });
    return [part, shape("text", { x: plot.left - 8, y: y(part) + 4, "text-anchor": "end" })];
  });
  for (let tick = 0; tick <= 6; tick++) {
    shape("text", { x: x((horizon * tick) / 6), y: plot.bottom + 20, "text-anchor": "middle" }, brief((horizon * tick) / 6));
  }
  shape("text", { x: x(horizon / 2), y: plot.bottom + 42, "text-anchor": "middle" }, `Time (${model.unit})`);
  const reference = shape("polyline", { fill: "none", stroke: "#6b7580", "stroke-dasharray": "5 4" });
  const curve = shape("polyline", { id: "curve", fill: "none", "stroke-width": 3 });
  const competingCurve = shape("polyline", { id: "competing-curve", fill: "none", "stroke-width": 1.2 });

  // In each step, the event takes its share of the fall in the chance of neither event.
  function incidence(own, other) {
    let total = 0;
    return own.map((_, at) => {
      const [before, now] = [Math.max(at - 1, 0), at].map((index) => own[index] + other[index]);
      if (now > before) total += ((Math.exp(-before) - Math.exp(-now)) * (own[at] - own[at - 1])) / (now - before);
      return total;
    });
  }

  function draw(line, survival) {
    line.setAttribute("points", survival.map((share, index) => `${x(model.times[index])},${y(share)}`).join(" "));
    line.dataset.survival = JSON.stringify(survival);
  }

  function update() {
    const chosen = hasProfiles ? profile.selectedIndex : 0;
    const cluster = model.clusters[chosen];
    const patient = inputs.map((value) => value());
    const origin = design(cluster.reference);
    const linearIn = (coefficients) => design(patient).reduce((sum, value, term) => sum + (value - origin[term]) * coefficients[term], 0);
    const linear = linearIn(cluster.coefficients);
    const unknown = model.regressors.filter((_, index) => cluster.supported[index] && !cluster.supported[index].includes(patient[index]));
    const hazardAt = (frailty) => cluster.cumulative.map((hazard) => frailty * hazard * Math.exp(linear));
    const competing = cluster.competing && cluster.competing.cumulative.map((hazard) => hazard * Math.exp(linearIn(cluster.competing.coefficients)));
    const shares = (frailty) => (competing ? incidence(hazardAt(frailty), competing) : hazardAt(frailty).map((hazard) => Math.exp(-hazard)));
    const frailty = hospital.selectedIndex ? model.hospitals[hospital.selectedIndex - 1].frailties[chosen] : 1;
    const usable = Number.isFinite(Math.exp(linear)) && !unknown.length;
    const own = usable && frailty !== null ? shares(frailty) : [];
    const usual = usable ? shares(1) : [];
    const other = competing && own.length ? incidence(competing, hazardAt(frailty)) : [];
    const reach = Math.max(...[...own, ...usual, ...other].map((share) => (competing ? share : 1 - share)));
    span = (usable && spans.find((one) => one >= reach)) || 1;
    lowest = competing ? 0 : 1 - span;
    levels.forEach(([part, label]) => (label.textContent = `${brief(100 * (lowest + part * span))}%`));
    draw(reference, usual);
    draw(competingCurve, other);
    competingCurve.setAttribute("stroke", cluster.colour);
    draw(curve, own);
    curve.setAttribute("stroke", cluster.colour);
    let text = "Give a number in each box.";
    if (own.length) {
      text = `${percent(own)} ${competing ? `${model.past[0]} within` : `are ${model.eventFree} after`} ${brief(horizon)} ${model.unit}`;
      text += hospital.selectedIndex ? `, against ${percent(usual)} at a frailty of 1 (dashed).` : ".";
      if (competing) text += other.some(Boolean) ? ` ${percent(other)} ${model.past[1]} (thin line).` : ` Those who ${model.past[1]} are too few to show.`;
    } else if (unknown.length && !Number.isNaN(linear)) {
      text = `No curve can be given. ${hasProfiles ? "In this profile, the" : "The"} effect is not estimable for: ${unknown.map((one) => one.label).join(", ")}.`;
    } else if (usable) {
      text = `This hospital's frailty${hasProfiles ? " in this profile" : ""} is not published. The dashed curve is for a frailty of 1.`;
    }
    document.getElementById("reading").textContent = text;
  }

  update();
  addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((part) => (part.open = true)));
})();
