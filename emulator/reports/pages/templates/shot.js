// Draws the scene of scene.py in two views, and follows the slider.
"use strict";
const byId = (id) => document.getElementById(id);
const scene = JSON.parse(byId("scene").textContent);
const slider = byId("round"), zoom = byId("zoom"), map = byId("map"), side = byId("history");
const lastRound = scene.first + scene.rounds.length - 1;
const ends = (edge) => [edge.slice(0, 3), edge.slice(3, 6)];

function add(parent, name, attributes, text) {
  const element = document.createElementNS(map.namespaceURI, name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  if (text !== undefined) element.textContent = text;
  parent.append(element);
  return element;
}

// The lowest and the highest x and y of some points, with a margin.
function bounds(points, margin) {
  const box = [[Infinity, -Infinity], [Infinity, -Infinity]];
  for (const point of points.length ? points : [[0, 0]]) {
    box.forEach((range, axis) => {
      range[0] = Math.min(range[0], point[axis] - margin);
      range[1] = Math.max(range[1], point[axis] + margin);
    });
  }
  return box;
}

const chainPoints = scene.chain.flatMap(ends);
const wholeBox = bounds([...scene.sites, ...scene.qubits, ...scene.events, ...chainPoints], scene.pitch);
const whole = { box: wholeBox, from: scene.first, to: lastRound };

function nearChain() {
  const close = chainPoints.filter((point) => Math.abs(point[2] - scene.focus) <= 30);
  const first = close.length ? close : [[0, 0, scene.focus]];
  const near = first.filter((p) => Math.hypot(p[0] - first[0][0], p[1] - first[0][1]) <= 25 * scene.pitch);
  const rounds = near.map((point) => point[2]);
  const box = bounds(near, 4 * scene.pitch).map((range, axis) =>
    [Math.max(range[0], wholeBox[axis][0]), Math.min(range[1], wholeBox[axis][1])]);
  return {
    box,
    from: Math.max(Math.min(scene.focus, ...rounds) - 8, scene.first),
    to: Math.min(Math.max(scene.focus, ...rounds) + 8, lastRound),
  };
}

const inBox = (view, point) => view.box.every((range, axis) => range[0] <= point[axis] && point[axis] <= range[1]);
const hasSite = (round, site) => (parseInt(scene.rounds[round - scene.first].sites[site >> 2], 16) >> (3 - (site & 3))) & 1;
const sitesOf = (round) => scene.sites.filter((_, site) => hasSite(round, site));
const at = ([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`;

function dots(parent, kind, points, size) {
  return add(parent, "path", { class: kind, "stroke-width": size, d: points.map((p) => `M${at(p)}h0`).join("") });
}

function edgePath(edge, project, size) {
  const [start, end] = ends(edge).map(project);
  if (Math.hypot(start[0] - end[0], start[1] - end[1]) < 0.1) {
    const r = size * (edge[7] ? 1.25 : 0.9);
    return `M${at(start)}m${-r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;
  }
  const s = size / 2;
  return `M${at(start)}L${at(end)}` + (edge[6] ? `m${-s / 2} ${-s / 2}h${s}v${s}h${-s}z` : "");
}

function lines(parent, kind, edges, project, size) {
  const path = add(parent, "path", { class: kind, d: edges.map((edge) => edgePath(edge, project, size)).join("") });
  if (size < 8 && !kind.includes("chain")) path.style.strokeWidth = Math.max(size / (kind.includes("struck") ? 2.5 : 4), 0.6);
}

function drawEdges(parent, edges, project, size, fading = "") {
  lines(parent, `struck ${fading}`, edges.filter((edge) => !edge[7]), project, size);
  lines(parent, `corrected ${fading}`, edges.filter((edge) => edge[7]), project, size);
}

// Round numbers from low to high, at most `most` of them.
function ticks(low, high, most, least) {
  const rough = Math.max((high - low) / most, least), power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => size >= rough), found = [];
  for (let n = Math.ceil(low / step); n * step <= high && found.length <= most; n++) found.push(+(n * step).toPrecision(10));
  return found;
}

function label(parent, x, y, text, anchor = "middle", turned = false) {
  add(parent, "text", { "text-anchor": anchor, transform: `translate(${x} ${y})` + (turned ? " rotate(-90)" : "") }, text);
}

function drawMap(view, round) {
  const [[left, right], [top, bottom]] = view.box;
  const scale = 360 / Math.max(right - left, bottom - top);
  // A long row of patches is stretched across, so that it does not shrink to a line.
  const [xScale, yScale] = [right - left, bottom - top].map((length) => Math.max(scale, Math.min(120 / length, 8 * scale)));
  const project = ([x, y]) => [230 + (x - (left + right) / 2) * xScale, 192 + (y - (top + bottom) / 2) * yScale];
  const size = Math.max(Math.min(scale * scene.pitch / 4, 12), 2.5);
  const shown = (point) => inBox(view, point);
  const visible = (edge) => ends(edge).some(shown);
  const isNow = (edge) => Math.min(edge[2], edge[5]) <= round && round <= Math.max(edge[2], edge[5]);
  map.replaceChildren();
  const mostTicks = (pixels) => Math.max(Math.floor(pixels / 45), 1);
  for (const x of ticks(left, right, mostTicks((right - left) * xScale), scene.pitch / 2)) label(map, project([x, 0])[0], 394, x);
  for (const y of ticks(top, bottom, mostTicks((bottom - top) * yScale), scene.pitch)) label(map, 44, project([0, y])[1] + 4, y, "end");
  label(map, 230, 412, "x coordinate");
  label(map, 14, 192, "y coordinate", "middle", true);
  const chain = scene.chain.filter(visible), faded = chain.filter((edge) => !isNow(edge));
  lines(map, "chain elsewhen", faded, project, size);
  lines(map, "chain", chain.filter(isNow), project, size);
  dots(map, "qubit", scene.qubits.filter(shown).map(project), size / 2.5);
  dots(map, "site", sitesOf(round).filter(shown).map(project), size * 0.6);
  drawEdges(map, faded, project, size, "elsewhen");
  drawEdges(map, [...scene.edges.filter(visible), ...chain].filter(isNow), project, size);
  for (const event of scene.events.filter((mark) => mark[2] === round && shown(mark))) {
    add(dots(map, "event", [project(event)], size), "title", {}, `D${event[3]} fired`);
  }
  for (const fault of scene.faults.filter((mark) => mark[2] === round && shown(mark))) {
    const s = size * (fault[3] ? 0.7 : 0.45), d = `M${at(project(fault))}m${-s} ${-s}l${2 * s} ${2 * s}m${-2 * s} 0l${2 * s} ${-2 * s}`;
    add(add(map, "path", { class: "struck fault", d, "pointer-events": "bounding-box" }), "title", {}, fault[4]);
  }
}

// Time runs to the right. The axis along which the chain is longest runs down, and the other lies within each round.
function drawSide(view) {
  const extents = bounds(chainPoints.filter((point) => inBox(view, point)), 0).map(([low, high]) => high - low);
  const sizes = view.box.map(([low, high]) => high - low);
  const isFlat = sizes[1] <= 2 * scene.pitch;
  const down = isFlat || extents[0] > extents[1] ? 0 : 1, across = 1 - down;
  const width = 600 / (view.to - view.from + 1);
  const startOf = (round) => 52 + (round - view.from) * width;
  const share = (point, axis) => (point[axis] - view.box[axis][0]) / sizes[axis];
  const project = (point) => [startOf(point[2]) + width * (0.15 + 0.7 * share(point, across)), 12 + 360 * share(point, down)];
  const size = Math.max(Math.min(360 * scene.pitch / sizes[down] / 4, width / 3, 9), 2);
  const shown = (point) => inBox(view, point) && view.from <= point[2] && point[2] <= view.to;
  const visible = (edge) => ends(edge).every(shown);
  side.replaceChildren();
  const sites = [];
  for (let round = view.from; round <= view.to; round++) {
    const fill = scene.rounds[round - scene.first].colour;
    if (fill) add(side, "rect", { class: "shading", fill, x: startOf(round), y: 6, width, height: 372 });
    if (width >= 8) sites.push(...sitesOf(round).map((site) => [...site, round]).filter(shown));
  }
  for (const round of ticks(view.from, view.to, 12, 1)) label(side, startOf(round) + width / 2, 394, round);
  for (const value of ticks(...view.box[down], 8, scene.pitch)) label(side, 44, 16 + 360 * share([value, value], down), value, "end");
  label(side, 352, 412, "round");
  label(side, 14, 192, `${"xy"[down]} coordinate`, "middle", true);
  const chain = scene.chain.filter(visible);
  if (sites.length < 5000) dots(side, "site", sites.map(project), size * 0.4);
  const edges = scene.edges.filter(visible), isCrowded = chain.length && edges.length > 150;
  drawEdges(side, edges, project, size, isCrowded ? "elsewhen" : "");
  dots(side, isCrowded ? "event elsewhen" : "event", scene.events.filter(shown).map(project), size * 0.8);
  side.insertBefore(add(side, "g", { id: "halo" }), isCrowded ? null : side.querySelector(".struck"));
  lines(byId("halo"), "chain", chain, project, size);
  drawEdges(side, chain, project, Math.max(size, 8));
  const frame = add(side, "rect", { class: "current", y: 6, width, height: 372 });
  side.onclick = (click) => {
    const x = new DOMPoint(click.clientX, click.clientY).matrixTransform(side.getScreenCTM().inverse()).x;
    slider.value = view.from + Math.floor((x - 52) / width);
    update();
  };
  return (round) => frame.setAttribute("x", startOf(round));
}

let view, moveFrame;

function chooseView() {
  view = zoom.checked ? nearChain() : whole;
  moveFrame = drawSide(view);
  update();
}

function update() {
  const round = +slider.value, current = scene.rounds[round - scene.first];
  if (round < view.from || round > view.to) {
    const length = view.to - view.from, from = Math.max(scene.first, Math.min(round - (length >> 1), lastRound - length));
    view = { box: view.box, from, to: from + length };
    moveFrame = drawSide(view);
  }
  drawMap(view, round);
  moveFrame(round);
  const events = scene.events.filter((event) => event[2] === round).length;
  byId("now").textContent = `Round ${round} ends at ${current.ns.toLocaleString("en")} ns. Detection events: ${events}.` +
    (current.place ? ` Playing: ${current.place}.` : "");
  for (const row of document.querySelectorAll("#faults tbody tr")) row.classList.toggle("now", +row.dataset.round === round);
  const cursor = byId("cursor"), start = Math.min(scene.rounds[round - scene.first - 1]?.ns ?? (round ? current.ns : 0), current.ns);
  const share = (ns) => 100 * cursor.dataset.width * ns / cursor.dataset.end;
  cursor.style.left = `${100 * cursor.dataset.left + share(start)}%`;
  cursor.style.width = `${share(current.ns - start)}%`;
}

const isLarge = scene.sites.length > 200 || scene.rounds.length > 40;
byId("zooming").hidden = !chainPoints.length;
zoom.checked = isLarge && chainPoints.length > 0;
slider.addEventListener("input", update);
zoom.addEventListener("change", chooseView);
chooseView();
