// Connects each model's figure, controls and snapshot. The data of a panel is the JSON in its
// <script> element, which PanelData in model_panel.py describes.
// Labels come from users, so text must reach the page only as text, and never as HTML.
"use strict";

// The grey curves divide the range of times into this many intervals.
const OTHER_TIME_INTERVALS = 5;
// A tap selects mainly by its horizontal position: vertical distances are divided by this.
const VERTICAL_TOLERANCE = 4;

const formatNumber = (number) => String(Number(number.toPrecision(6)));

// Return the first of the items with the lowest cost.
function minBy(items, cost) {
  return items.reduce((best, item) => (cost(item) < cost(best) ? item : best));
}

// Among the pictures at the control value nearest to x, return the last one that is no later than
// the time, or else the earliest.
function nearestPicture(pictures, x, time) {
  const nearestX = minBy(pictures, (picture) => Math.abs(picture.x - x)).x;
  const atValue = pictures.filter((picture) => picture.x === nearestX);
  const earlier = atValue.filter((picture) => picture.time <= time);
  return minBy(earlier.length ? earlier : atValue, (picture) => Math.abs(picture.time - time));
}

// Fill a <figure> with the picture for the control value x and the time, its key and its caption.
function showPicture(figure, data, x, time) {
  const [image, key, caption] = figure.children;
  if (!data.pictures.length) {
    image.hidden = true;
    caption.textContent = "No snapshots are stored for this model.";
    return;
  }
  const picture = nearestPicture(data.pictures, x, time);
  const point = `${data.control} ${formatNumber(picture.x)}, time ${formatNumber(picture.time)}, seed ${picture.seed}`;
  const prefix = picture.x === x && picture.time === time ? "" : "The nearest picture: ";
  const suffix = picture.note ? `; ${picture.note}` : "";
  image.src = picture.image;
  image.alt = `The snapshot at ${point}`;
  image.classList.toggle("exact", picture.exact);
  caption.textContent = prefix + point + suffix;
  key.replaceChildren(...picture.key.map(([label, colour]) => keyEntry(label, colour)));
}

function keyEntry(label, colour) {
  const swatch = document.createElement("i");
  swatch.style.background = colour;
  const entry = document.createElement("span");
  entry.append(swatch, label);
  return entry;
}

// Convert a list of points to the columns of a Bokeh data source.
function toColumns(points) {
  return { x: points.map((point) => point.x), y: points.map((point) => point.y) };
}

// Draw one model's figure, and update the panel whenever the reader makes a choice.
async function connectPanel(panel) {
  const data = JSON.parse(panel.querySelector("script").textContent);
  const timeSlider = panel.querySelector("input");
  const controlMenu = panel.querySelector(".value");
  const variableMenu = panel.querySelector(".variable");
  const [view] = await Bokeh.embed.embed_item(data.chart, panel.querySelector(".chart").id);
  const bokehModel = (name) => view.model.document.get_model_by_name(name);

  controlMenu.append(...data.x.map((x, index) => new Option(formatNumber(x), index)));
  controlMenu.value = minBy([...data.x.keys()], (index) => Math.abs(data.x[index] - data.start));
  variableMenu.append(...Object.entries(data.series).map(([name, series]) => new Option(series.title, name)));
  variableMenu.value = data.variable;
  timeSlider.max = data.times.length - 1;
  timeSlider.value = timeSlider.max;
  timeSlider.parentElement.hidden = data.times.length < 2;

  // Return the drawable points of the curve at one time, or of the only curve if it runs along time.
  function curveAt(curveTimeIndex) {
    const { mean, spread } = data.series[variableMenu.value];
    const isLogarithmic = view.model.x_scale.type === "LogScale";
    const points = (data.alongTime ? data.times : data.x).map((x, index) => {
      const controlIndex = data.alongTime ? 0 : index;
      const timeIndex = data.alongTime ? index : curveTimeIndex;
      return { x, y: mean[timeIndex][controlIndex], spread: spread[timeIndex][controlIndex], controlIndex, timeIndex };
    });
    return points.filter((point) => point.y !== null && (point.x > 0 || !isLogarithmic));
  }

  // Return the columns of the grey curves, which are at evenly spaced time indices.
  function otherCurves() {
    if (data.alongTime) {
      return [];
    }
    const timeIndices = new Set();
    for (let step = 0; step <= OTHER_TIME_INTERVALS; step++) {
      timeIndices.add(Math.round((step * timeSlider.max) / OTHER_TIME_INTERVALS));
    }
    return [...timeIndices].map(curveAt).map(toColumns);
  }

  function update() {
    const controlIndex = Number(controlMenu.value);
    const timeIndex = Number(timeSlider.value);
    const time = data.times[timeIndex];
    const points = curveAt(timeIndex);
    const others = otherCurves();
    bokehModel("title").text = data.series[variableMenu.value].title;
    bokehModel("others").data = { xs: others.map((curve) => curve.x), ys: others.map((curve) => curve.y) };
    bokehModel("shown").data = {
      ...toColumns(points),
      low: points.map((point) => point.y - point.spread),
      high: points.map((point) => point.y + point.spread),
    };
    bokehModel("chosen").data = toColumns(
      points.filter((point) => point.controlIndex === controlIndex && point.timeIndex === timeIndex),
    );
    panel.querySelector("output").textContent = formatNumber(time);
    timeSlider.setAttribute("aria-valuetext", formatNumber(time));
    showPicture(panel.querySelector("figure"), data, data.x[controlIndex], time);
  }

  // Every figure forwards its taps as "point" events; see empty_figure in curves.py.
  document.addEventListener("point", ({ detail: tap }) => {
    const points = curveAt(Number(timeSlider.value));
    if (tap.origin !== view.model || !points.length) {
      return;
    }
    const { x_scale, y_scale } = view.frame;
    const nearest = minBy(points, (point) =>
      Math.hypot(x_scale.compute(point.x) - tap.sx, (y_scale.compute(point.y) - tap.sy) / VERTICAL_TOLERANCE),
    );
    controlMenu.value = nearest.controlIndex;
    timeSlider.value = nearest.timeIndex;
    update();
  });
  for (const input of [timeSlider, controlMenu, variableMenu]) {
    input.addEventListener("input", update);
  }
  update();
  panel.dataset.ready = "";
}

(async () => {
  for (const panel of document.querySelectorAll(".model")) {
    await connectPanel(panel);
  }
})();
