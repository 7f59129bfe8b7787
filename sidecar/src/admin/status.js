// Draws /status.json once a second. Whatever comes from it is put in as text, never as markup.
"use strict";

/**
 * @typedef {{region: string, color: number, role: string, state: string, is_ready: boolean, is_heard: boolean,
 *   leader: ?string, round_trip_ms: ?number, links_ms: Record<string, number>, apply_lag_ms: ?number}} Seat
 * @typedef {{ranges: number[], from: ?string}} Band
 * @typedef {{name: string, lanes: Band[][], is_cut_short: boolean}} Table
 * @typedef {{table: string, key: ?string, home: number, handovers: number[]}} Contested
 * @typedef {{region: string, version: string, regions: Seat[], commits: Record<string, number>, connections: number,
 *   labels: number, tables: Table[], tables_left_out: number, contested: Contested[], shows_keys: boolean}} Page
 */

const GAP_MS = 1000;
const PATIENCE_MS = 5000;
/** The share of commits is that of so many looks. */
const LOOKS_KEPT = 60;
const PATHS = [["home", "at home"], ["recolor", "after a move"], ["borrow", "on borrowed rows"]];

let token = "";
/** @type {Record<string, number>[]} */
let looks = [];

/** @param {string} id */
function byId(id) {
  return /** @type {HTMLInputElement} */ (document.getElementById(id));
}

/** @param {string} tag @param {string} classes @param {(Node | string)[]} children */
function element(tag, classes, ...children) {
  const made = document.createElement(tag);
  made.className = classes;
  made.append(...children);
  return made;
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {string} [text] */
function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, String(value)));
  made.textContent = text;
  return made;
}

/** @param {string} classes @param {number} weight */
function part(classes, weight) {
  const made = element("div", `part ${classes}`);
  made.style.flexGrow = String(weight);
  return made;
}

/** @param {Page} page @param {number} color */
function nameOf(page, color) {
  const seat = page.regions.find((it) => it.color === color);
  return seat ? seat.region : "a region that left";
}

/** @param {Page} page @param {number} color @param {string} [remark] */
function chip(page, color, remark = "") {
  return element("span", `chip color${color}`, `${nameOf(page, color)} ${remark}`.trim());
}

/** @param {?number} time */
function milliseconds(time) {
  return time === null ? "–" : `${time} ms`;
}

/** @param {number[]} numbers */
function sum(numbers) {
  return numbers.reduce((total, number) => total + number, 0);
}

/** @param {Page} page */
function drawMap({regions}) {
  const places = regions.map((_, at) => {
    const angle = 2 * Math.PI * at / regions.length;
    return {x: 170 + 135 * Math.sin(angle), y: (regions.length === 3 ? 148 : 120) - (regions.length === 3 ? 112 : 88) * Math.cos(angle)};
  });
  const lines = regions.flatMap((one, from) => regions.slice(0, from).flatMap((other, to) => {
    const times = [one.links_ms[other.region], other.links_ms[one.region]].filter(Number.isFinite);
    const isUp = one.is_heard && other.is_heard;
    const [a, b] = [places[from], places[to]];
    const label = isUp ? milliseconds(times.length > 0 ? Math.min(...times) : null) : "not heard";
    return [
      shape("line", {x1: a.x, y1: a.y, x2: b.x, y2: b.y, class: isUp ? "" : "bad"}),
      shape("text", {x: (a.x + b.x) / 2, y: (a.y + b.y) / 2}, label),
    ];
  }));
  const seats = regions.flatMap((seat, at) => [
    shape("circle", {cx: places[at].x, cy: places[at].y, r: 25, class: `color${seat.color} ${seat.is_ready ? "" : "bad"}`}),
    shape("text", places[at], seat.region.length > 12 ? `${seat.region.slice(0, 11)}…` : seat.region),
  ]);
  byId("map").replaceChildren(...lines, ...seats);
}

/** @param {Page} page */
function drawRegions(page) {
  byId("regions").replaceChildren(...page.regions.map((seat) => element("tr", "",
    element("td", "", chip(page, seat.color, seat.role === "witness" ? "(witness)" : "")),
    element("td", seat.is_ready ? "text" : "text bad", seat.state),
    element("td", seat.leader ? "" : "bad", seat.leader || "nobody"),
    element("td", "number", seat.region === page.region ? "here" : milliseconds(seat.round_trip_ms)),
    element("td", "number", milliseconds(seat.apply_lag_ms)))));
}

/** @param {Page} page */
function drawCommits({commits}) {
  // Fewer than before means that the sidecar has restarted.
  looks = [...looks.filter((look) => PATHS.every(([path]) => look[path] <= commits[path])), commits].slice(-LOOKS_KEPT);
  const lately = PATHS.map(([path]) => commits[path] - looks[0][path]);
  const isLately = looks.length === LOOKS_KEPT && sum(lately) > 0;
  const counts = isLately ? lately : PATHS.map(([path]) => commits[path]);
  const told = PATHS.map(([, words], at) => `${counts[at]} ${words}`).join(", ");
  byId("share").textContent = sum(counts) > 0 ? `${Math.floor(100 * counts[0] / sum(counts))}%` : "–";
  byId("commits").textContent = `${told}, ${isLately ? "in the last minute" : "since the start"}`;
  byId("paths").replaceChildren(...PATHS.map(([path], at) => part(path, counts[at])));
}

/** @param {Page} page */
function drawTables(page) {
  const drawBand = (/** @type {Band} */ {ranges, from}) => {
    const colors = [...ranges.keys()].filter((color) => ranges[color] > 0);
    const band = element("div", "band", ...colors.map((color) => part(`color${color}`, ranges[color])));
    band.title = colors.map((color) => nameOf(page, color)).join(", ") + (from === null ? "" : `, from ${from}`);
    return band;
  };
  const rows = page.tables.flatMap(({name, lanes, is_cut_short}) => {
    const count = sum(lanes.flat().map((band) => sum(band.ranges)));
    return [
      element("div", "text", name),
      element("div", "lanes", ...lanes.map((bands) => element("div", "bar", ...bands.map(drawBand)))),
      element("div", "number", `${is_cut_short ? "the first " : ""}${count} ${count === 1 ? "range" : "ranges"}`),
    ];
  });
  byId("tables").replaceChildren(...(rows.length > 0 ? rows : ["No table with a primary key to show."]));
  byId("more").textContent = page.tables_left_out > 0 ? `${page.tables_left_out} more tables can be found by name.` : "";
}

/** @param {Page} page */
function drawContested(page) {
  const rows = page.contested.map(({table, key, home, handovers}) => element("tr", "",
    element("td", "text", table),
    element("td", "text", key === null ? "hidden" : key),
    element("td", "", chip(page, home)),
    element("td", "", ...handovers.flatMap((count, color) => count < 0.5 ? [] : [chip(page, color, `× ${Math.round(count)}`)]))));
  byId("contested").replaceChildren(...(rows.length > 0 ? rows : [element("tr", "", element("td", "", "None lately."))]));
  byId("unlock").hidden = page.shows_keys;
}

/** @param {string} words */
function complain(words) {
  byId("trouble").textContent = words;
  byId("trouble").hidden = words === "";
}

async function look() {
  const patience = new AbortController();
  setTimeout(() => patience.abort(), PATIENCE_MS);
  const address = `status.json?${new URLSearchParams({table: byId("filter").value})}`;
  const ask = (/** @type {HeadersInit} */ headers) => fetch(address, {headers, signal: patience.signal});
  const answer = await ask(token ? {authorization: `Bearer ${token}`} : {});
  const isRefused = answer.status === 403;
  /** @type {Page} */
  const page = await (isRefused ? await ask({}) : answer).json();
  complain(isRefused ? "That is not this sidecar's admin_token, so the keys' values stay hidden." : "");
  document.title = `rowhome ${page.region}`;
  byId("here").textContent = page.region;
  byId("summary").textContent = `connections: ${page.connections} · labels: ${page.labels} · version ${page.version}`;
  [drawMap, drawRegions, drawCommits, drawTables, drawContested].forEach((draw) => draw(page));
}

async function keepLooking() {
  const isStale = await look().then(() => false, () => true);
  document.body.classList.toggle("stale", isStale);
  if (isStale) {
    complain("The sidecar does not answer. This is what it said last.");
  }
  setTimeout(keepLooking, GAP_MS);
}

/** @param {string} text */
function setToken(text) {
  // What a header cannot hold is in no token.
  token = text.trim().replace(/[^!-~]/g, "?");
}

// A fragment is never sent, and this takes it out of the history too.
function takeTokenFromAddress() {
  if (location.hash.startsWith("#token=")) {
    setToken(location.hash.slice("#token=".length));
    history.replaceState(null, "", location.pathname);
  }
}

addEventListener("hashchange", takeTokenFromAddress);
byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(byId("token").value);
});
takeTokenFromAddress();
keepLooking();
