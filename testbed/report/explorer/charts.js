// The series of the chosen element.

const CHART_HEIGHT = 130;
const TICK_WIDTH = 90;
const [ESTIMATE, TRUTH, READING] = ["#0072b2", "#1c2128", "#d55e00"];

/** Ticks at the starts of days if there are a few, and else at any steps. */
function timeTicks(time, from, to, width) {
  const shown = time.x.map((_, step) => step).filter(step => time.x[step] >= from && time.x[step] <= to);
  const days = shown.filter(step => time.labels[step].slice(11, 16) === "00:00");
  const ticks = [];
  for (const step of days.length >= 3 ? days : shown) {
    if (!ticks.length || time.x[step] - ticks.at(-1) >= (to - from) * TICK_WIDTH / width) ticks.push(time.x[step]);
  }
  return ticks;
}

/** A chart of one series. now() is the step to mark, and goTo(step) follows a click. */
function drawChart(box, { quantity, column }, time, limits, now, goTo) {
  const x = [];
  const steps = [];  // null stands in each gap, so that no line bridges it
  time.x.forEach((place, step) => {
    if (step && place - time.x[step - 1] > 1.5) { x.push(place - 1); steps.push(null); }
    x.push(place);
    steps.push(step);
  });
  const layer = name => steps.map(step => {
    const value = step === null ? NaN : quantity[name](column, step);
    return Number.isFinite(value) && !(quantity.key === "voltage" && value === 0) ? value : null;
  });
  const lines = { points: { show: time.x.length < 3 } };
  const bounds = quantity.key === "voltage" ? limits : [quantity.ratings?.[column]].filter(Boolean);
  const rule = (chart, colour, x0, y0, x1, y1) => {
    const pen = chart.ctx;
    pen.save();
    Object.assign(pen, { strokeStyle: colour, lineWidth: devicePixelRatio });
    pen.setLineDash([4, 3]);
    pen.beginPath();
    pen.moveTo(x0, y0);
    pen.lineTo(x1, y1);
    pen.stroke();
    pen.restore();
  };
  const drawRules = chart => {
    const { left, top, width, height } = chart.bbox;
    const at = chart.valToPos(time.x[now()], "x", true);
    if (at >= left && at <= left + width) rule(chart, "#57606a", at, top, at, top + height);
    for (const y of bounds.map(bound => chart.valToPos(bound, "y", true))) {
      if (y >= top && y <= top + height) rule(chart, "#b3261e", left, y, left + width, y);
    }
  };
  const chart = new uPlot({
    width: box.clientWidth,
    height: CHART_HEIGHT,
    legend: { show: false },
    cursor: { y: false, points: { show: false } },
    scales: { x: { time: false, range: (_, from, to) => (from < to ? [from, to] : [from - 1, to + 1]) } },
    axes: [
      {
        size: 28,
        splits: (u, _, from, to) => timeTicks(time, from, to, u.width),
        values: (_, ticks) => ticks.map(at => time.labels[time.x.indexOf(at)].slice(5, 16).replace(" 00:00", "")),
      },
      { size: 58, space: 22, values: (_, ticks) => ticks.map(tick => String(Number(tick.toPrecision(6)))) },
    ],
    series: [
      {},
      { ...lines, stroke: `${ESTIMATE}00` },
      { ...lines, stroke: `${ESTIMATE}00` },
      { ...lines, stroke: TRUTH, width: 1 },
      { ...lines, stroke: ESTIMATE, width: 1.5 },
      { stroke: READING, paths: () => null, points: { show: true, size: 3.5, fill: READING } },
    ],
    bands: [{ series: [1, 2], fill: `${ESTIMATE}40` }],
    hooks: { draw: [drawRules] },
  }, [x, ...["high", "low", "truth", "value", "reading"].map(layer)], box);
  chart.over.addEventListener("click", () => {
    const step = steps[chart.cursor.idx];
    if (Number.isInteger(step)) goTo(step);
  });
  return chart;
}

function chartKey(withTruth) {
  const key = element("p", "", "key");
  const entries = [["— estimate", ESTIMATE], ["• reading", READING], ...(withTruth ? [["— truth", TRUTH]] : [])];
  for (const [words, colour] of entries) key.appendChild(element("span", words)).style.color = colour;
  return key;
}
