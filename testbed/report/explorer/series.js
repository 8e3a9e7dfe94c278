// The packed series of packing.py, read back.
"use strict";

/** A function of (column, step), which gives NaN where there is no value. */
async function unpack(layer, steps, levels) {
  const text = atob(layer.bytes);
  const packed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) packed[i] = text.charCodeAt(i);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const buffer = await new Response(stream).arrayBuffer();
  const count = layer.columns;
  const scales = new Float32Array(buffer, 0, 2 * count);
  const codes = new Uint8Array(buffer, 8 * count);
  const rowOf = layer.only && new Map(layer.only.map((column, row) => [column, row]));
  return (column, step) => {
    const row = rowOf ? rowOf.get(column) : column;
    if (row === undefined) return NaN;
    const code = codes[row * steps + step] + 256 * codes[(count + row) * steps + step];
    if (code > levels) return code === levels + 1 ? NaN : 0;
    return scales[row] + code * scales[count + row];
  };
}

/** Each quantity, with the functions value, low, high, truth and reading. */
async function readQuantities(data) {
  const none = () => NaN;
  const read = async ([key, quantity]) => {
    const layers = {};
    for (const [name, layer] of Object.entries(quantity.layers)) {
      layers[name] = await unpack(layer, data.time.ms.length, data.levels);
    }
    const { value, std } = layers;
    if (value && std) {  // these are magnitudes, so none is below zero
      layers.low = (column, step) => Math.max(value(column, step) - data.z90 * std(column, step), 0);
      layers.high = (column, step) => value(column, step) + data.z90 * std(column, step);
    }
    const absent = { value: none, low: none, high: none, truth: none, reading: none };
    return [key, { ...quantity, ...absent, ...layers, key, has: name => name in layers }];
  };
  return Object.fromEntries(await Promise.all(Object.entries(data.quantities).map(read)));
}

function formatNumber(number, unit) {
  if (!Number.isFinite(number)) return "–";
  if (unit === "pu") return number.toFixed(4);
  return Math.abs(number) >= 99.95 ? number.toFixed(0) : String(Number(number.toPrecision(3)));
}

/** One series at one step, in words. */
function describe({ quantity, column }, step) {
  const at = layer => quantity[layer](column, step);
  const write = layer => formatNumber(at(layer), quantity.unit);
  const parts = [];
  if (quantity.key === "voltage" && at("value") === 0) {
    parts.push("no supply");
  } else if (quantity.has("value")) {
    const interval = Number.isFinite(at("low")) ? ` (${write("low")} to ${write("high")})` : "";
    parts.push(Number.isFinite(at("value")) ? `${write("value")} ${quantity.unit}${interval}` : "no value");
  }
  if (quantity.key === "current" && quantity.ratings[column] && Number.isFinite(at("value"))) {
    parts.push(`${formatNumber(100 * at("value") / quantity.ratings[column])}% of its rating`);
  }
  if (Number.isFinite(at("reading"))) parts.push(`read ${write("reading")}`);
  if (Number.isFinite(at("truth"))) parts.push(`truth ${write("truth")}`);
  return parts.join(", ") || "no reading";
}

/** An element that holds text. Names come from users' files, so they never pass through HTML. */
function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}
