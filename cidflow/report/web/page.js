// Ties each model's figure, slider and snapshot together. Text reaches the page only as textContent.
"use strict";

const OTHER_TIMES = 5;

const text = (number) => String(Number(number.toPrecision(6)));

function least(items, cost) {
  return items.reduce((best, item) => (cost(item) < cost(best) ? item : best));
}

// The picture at the nearest value: the last that is no later than the time, or else the first.
function pictureAt(pictures, x, time) {
  const nearest = least(pictures, (picture) => Math.abs(picture.x - x)).x;
  const own = pictures.filter((picture) => picture.x === nearest);
  const earlier = own.filter((picture) => picture.time <= time);
  return least(earlier.length ? earlier : own, (picture) => Math.abs(picture.time - time));
}

function showPicture(figure, data, x, time) {
  const [image, key, caption] = figure.children;
  if (!data.pictures.length) {
    image.hidden = true;
    caption.textContent = "No snapshots are stored for this model.";
    return;
  }
  const picture = pictureAt(data.pictures, x, time);
  const where = `${data.control} ${text(picture.x)}, time ${text(picture.time)}, seed ${picture.seed}`;
  const stands = picture.x === x && picture.time === time ? "" : "The nearest picture: ";
  Object.assign(image, { src: picture.image, alt: `The snapshot at ${where}` });
  image.classList.toggle("exact", picture.exact);
  caption.textContent = stands + where + (picture.note && `; ${picture.note}`);
  key.replaceChildren(...picture.key.map(([name, colour]) => {
    const [entry, swatch] = ["span", "i"].map((tag) => document.createElement(tag));
    swatch.style.background = colour;
    entry.append(swatch, name);
    return entry;
  }));
}

async function connect(section) {
  const find = (selector) => section.querySelector(selector);
  const data = JSON.parse(find("script").textContent);
  const [slider, value, variable] = ["input", ".value", ".variable"].map(find);
  const views = await Bokeh.embed.embed_item(data.chart, find(".chart").id);
  const [view] = views;
  const part = (name) => view.model.document.get_model_by_name(name);

  value.append(...data.x.map((x, index) => new Option(text(x), index)));
  variable.append(...Object.entries(data.series).map(([name, one]) => new Option(one.title, name)));
  value.value = least([...data.x.keys()], (index) => Math.abs(data.x[index] - data.start));
  slider.max = data.times.length - 1;
  slider.value = slider.max;
  slider.parentElement.hidden = data.times.length < 2;

  // The points of one curve, each with the indices of its value and its time.
  function pointsAt(moment) {
    const { mean, spread } = data.series[variable.value];
    const logarithmic = view.model.x_scale.type === "LogScale";
    return (data.alongTime ? data.times : data.x)
      .map((x, index) => ({ x, c: data.alongTime ? 0 : index, t: data.alongTime ? index : moment }))
      .map((point) => ({ ...point, y: mean[point.t][point.c], spread: spread[point.t][point.c] }))
      .filter((point) => point.y !== null && (point.x > 0 || !logarithmic));
  }

  const columns = (points) => ({ x: points.map((p) => p.x), y: points.map((p) => p.y) });

  function update() {
    const [c, t] = [Number(value.value), Number(slider.value)];
    const points = pointsAt(t);
    const moments = Array.from({ length: OTHER_TIMES + 1 }, (_, n) => Math.round((n * slider.max) / OTHER_TIMES));
    const others = data.alongTime ? [] : [...new Set(moments)].map(pointsAt).map(columns);
    part("title").text = data.series[variable.value].title;
    part("others").data = { xs: others.map((one) => one.x), ys: others.map((one) => one.y) };
    part("shown").data = {
      ...columns(points),
      low: points.map((p) => p.y - p.spread),
      high: points.map((p) => p.y + p.spread),
    };
    part("chosen").data = columns(points.filter((p) => p.c === c && p.t === t));
    find("output").textContent = text(data.times[t]);
    slider.setAttribute("aria-valuetext", text(data.times[t]));
    showPicture(find("figure"), data, data.x[c], data.times[t]);
  }

  document.addEventListener("point", ({ detail }) => {
    const points = pointsAt(Number(slider.value));
    if (detail.origin === view.model && points.length) {
      const { x_scale, y_scale } = view.frame;
      const distance = (p) => Math.hypot(x_scale.compute(p.x) - detail.sx, (y_scale.compute(p.y) - detail.sy) / 4);
      ({ c: value.value, t: slider.value } = least(points, distance));
      update();
    }
  });
  for (const control of [slider, value, variable]) {
    control.addEventListener("input", update);
  }
  variable.value = data.variable;
  update();
  section.dataset.ready = "";
}

(async () => {
  for (const section of document.querySelectorAll(".model")) {
    await connect(section);
  }
})();
