// What each panel shows, as functions from data to elements.

import { badge, button, count, el, empty, userText } from "./dom.js";

const SHOWN_COLUMNS = 40;
const SHOWN_UPDATES = 2;
const DETAIL_CHARS = 20_000;
const TONES = {
  merged: "note", conflict: "bad", denied: "bad", active: "good", expired: "bad", revoked: "bad",
};

/** @typedef {Record<string, string>} Names Devices' names, by id. */

/** @param {string} message */
export const problem = (message) => el("p.problem", userText(message, DETAIL_CHARS));

/** Ids all start alike, so the end is shown. @param {string} id @param {string | null} [name] */
function device(id, name) {
  const label = name ? userText(name) : el("code", `…${id.slice(-6)}`);
  return Object.assign(el("span.device", label), { title: id });
}

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB"][power]}`;
}

/** @param {{status: any, names: Names}} data */
export function status({ status, names }) {
  const figure = (label, value, tone = "") => el(`div.card.${tone}`, el("dt", label), el("dd", value));
  const primary = status.primary_device;
  return [
    el("dl.figures",
      figure("This device", device(status.device, names[status.device])),
      figure("Primary", status.primary ? "this device" : primary ? device(primary, names[primary]) : "unknown"),
      figure("Level", String(status.level)),
      figure("Committed", status.csn.toLocaleString()),
      figure("Tentative", status.tentative.toLocaleString(), status.tentative ? "pending" : "")),
    status.warnings.map((warning) => el("p.warning", userText(warning.message, DETAIL_CHARS))),
  ];
}

/** @param {{tables: string[], chosen?: string}} data @param {(table: string) => void} choose */
export function tables({ tables, chosen }, choose) {
  if (!tables.length) return empty("No table has rows yet.");
  return el("div.tabs", tables.map((table) => {
    const tab = button(userText(table), () => choose(table));
    tab.setAttribute("aria-pressed", String(table === chosen));
    return tab;
  }));
}

/** @param {object} row @param {string} column */
function cell(row, column) {
  if (!Object.hasOwn(row, column)) return el("td");
  const value = row[column];
  const isText = typeof value === "string";
  return el(isText ? "td" : "td.json", userText(isText ? value : JSON.stringify(value)));
}

/** @param {{row: object, change?: string}[]} rows */
function grid(rows) {
  const all = [...new Set(rows.flatMap(({ row }) => Object.keys(row)))];
  const columns = all.sort((a, b) => Number(b === "_key") - Number(a === "_key")).slice(0, SHOWN_COLUMNS);
  const hasMarks = rows.some(({ change }) => change);
  const line = ({ row, change }) => el(change ? `tr.tentative.${change}` : "tr",
    hasMarks && el("td.mark", change && badge(change, "pending")),
    columns.map((column) => cell(row, column)));
  const headings = [hasMarks && el("th", "tentative"), columns.map((name) => el("th", userText(name)))];
  return [
    el("div.scroll", el("table", el("thead", el("tr", headings)), el("tbody", rows.map(line)))),
    all.length > columns.length && empty(`The first ${columns.length} of ${all.length} columns.`),
  ];
}

/**
 * @param {{rows: any[], page: number, next?: string}} data
 * @param {() => void} back @param {(key: string) => void} forward
 */
export function rows({ rows, page, next }, back, forward) {
  const hasNext = next !== undefined;
  const step = (label, go, isOpen) => Object.assign(button(label, go), { disabled: !isOpen });
  return [
    rows.length > 0 && grid(rows),
    (page > 1 || hasNext) && el("div.pager",
      step("Previous", back, page > 1), `Page ${page}`, step("Next", () => forward(next), hasNext)),
  ];
}

/** @param {{rows: object[], isCut: boolean}} data */
export function result({ rows, isCut }) {
  const total = `${isCut ? "The first " : ""}${count(rows.length, "row")}, kept up to date.`;
  return [rows.length > 0 && grid(rows.map((row) => ({ row }))), empty(total)];
}

/** What a write does, in a line. @param {any} entry */
function gist({ kind, update, merge, detail }) {
  if (kind === "level") {
    const text = detail.upgrade ? `upgrade to level ${detail.upgrade}` : `build reaches level ${detail.reaches}`;
    return el("span.verb", text);
  }
  if (kind !== "data") {
    const verb = ["add", "remove"].find((verb) => detail?.[verb] !== undefined);
    return el("span.verb", verb ? [`${verb} ${kind} `, el("b", userText(detail[verb]))] : kind);
  }
  if (!update.length) {
    return el("span.verb", merge ? ["run ", el("b", userText(merge.procedure))] : "no change");
  }
  const one = (change, index) => {
    const verb = ["put", "delete", "set", "add"].find((verb) => verb in change);
    const row = el("b", userText(change[verb], 60), "/", userText(change.key, 60));
    return el("span.verb", index > 0 && ", ", `${verb} `, row);
  };
  const more = update.length - SHOWN_UPDATES;
  return [update.slice(0, SHOWN_UPDATES).map(one), more > 0 && ` and ${more.toLocaleString()} more`];
}

/** A write, which opens to show all of itself. @param {any} entry @param {Names} names */
function write(entry, names, ...below) {
  const summary = el("summary",
    entry.csn === null
      ? Object.assign(el("span.csn", "#?"), { title: "tentative" })
      : el("span.csn", `#${entry.csn}`),
    el("span.gist", entry.redoes && Object.assign(el("span.verb", "again: "), { title: entry.redoes }),
      gist(entry), " ", el("small", "by ", device(entry.author, names[entry.author]))),
    badge(entry.outcome, TONES[entry.outcome]),
    below);
  const details = el(entry.csn === null ? "details.tentative" : "details", summary);
  details.dataset.id = entry.id;
  const content = () => el("pre", userText(JSON.stringify(entry, null, 2), DETAIL_CHARS));
  details.addEventListener("toggle", () => details.append(content()), { once: true });
  return details;
}

/**
 * @param {{tentative: any[], committed: any[], unlisted: number, hasOlder: boolean, names: Names}} data
 * @param {() => void} showMore
 */
export function log({ tentative, committed, unlisted, hasOlder, names }, showMore) {
  const newestFirst = (entries) => entries.map((entry) => write(entry, names)).reverse();
  return [
    newestFirst(tentative),
    unlisted > 0 && empty(`${count(unlisted, "earlier tentative write")}`),
    el("p.commit-line", tentative.length ? "Commit line: all below is final" : "Commit line: all is final"),
    newestFirst(committed),
    (hasOlder || unlisted > 0) && el("div.pager", button("Show more", showMore)),
  ];
}

/** @param {{conflicts: any[], isCut: boolean, names: Names}} data */
export function conflicts({ conflicts, isCut, names }) {
  if (!conflicts.length) return empty("No conflicts.");
  const reason = (entry) => el("span.reason", userText(entry.reason, DETAIL_CHARS));
  return [
    el("div.scroll", conflicts.map((entry) => write(entry, names, reason(entry)))),
    isCut && empty(`The first ${conflicts.length}. “bayou conflicts” lists them all.`),
  ];
}

/** @param {any[]} peers */
export function peers(peers) {
  if (!peers.length) return empty("No peer is connected.");
  return el("ul.peers", peers.map((peer) => el("li",
    el("div.line",
      device(peer.device, peer.name), badge(peer.transport),
      peer.behind ? badge(`${count(peer.behind, "write")} behind`, "pending") : badge("up to date", "good")),
    el("small", userText(peer.address), " · ",
      el("span", `${size(peer.sent_bytes)} out, ${size(peer.received_bytes)} in`)))));
}

/** @param {any[]} members */
export function members(members) {
  // Two devices may have admitted each other, so each certificate is placed only once.
  const unplaced = new Set(members);
  const admittedBy = (issuer) => {
    const admitted = [...unplaced].filter((member) => member.issuer === issuer);
    admitted.forEach((member) => unplaced.delete(member));
    return admitted.length > 0 && el("ul", admitted.map((member) =>
      el("li", certificate(member), admittedBy(member.device))));
  };
  return el("div.tree", el("small", "Root key"), admittedBy(null));
}

/** @param {any} member */
function certificate(member) {
  const terms = [
    ...member.rights.split(","),
    member.delegate && "may admit",
    member.expires_at !== null && `until ${new Date(member.expires_at * 1000).toLocaleDateString()}`,
  ];
  return el("div.member",
    el("div.line", device(member.device, member.name), member.primary && badge("primary", "note"),
      badge(member.state, TONES[member.state])),
    el("small", terms.filter(Boolean).join(", ")));
}
