// Keeps the page up to date.
//
// A browser opens only six connections to a host. So the page holds a single stream of events, and
// only while it is visible, and after an event it reads its panels again one at a time.

import { ApiError, Client, hasToken, keepToken, parse } from "./api.js";
import { byId, draw, userText } from "./dom.js";
import * as views from "./views.js";

const PAGE_ROWS = 50;
const RESULT_ROWS = 200;
const SHOWN_CONFLICTS = 100;
const LOG_STEP = 12;
/** No event tells of a peer's progress or of another's revocation, so those are read this often. */
const POLL_MS = 2000;
/** The least rest between two readings, however many events come. */
const REST_MS = 150;

const firstChoices = () => ({ table: undefined, pageStarts: [""], logLength: LOG_STEP, query: undefined });
/** What the user has chosen to see. */
let chosen = firstChoices();
let collection;
let isStale = true;
/** @type {(value?: unknown) => void} */
let wake = () => {};
let following = new AbortController();

const input = (id) => /** @type {HTMLInputElement} */ (byId(id));
const form = (id) => /** @type {HTMLFormElement} */ (byId(id));
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** Changes what is shown, or with no argument only has it read again. @param {object} [choices] */
function refresh(choices) {
  chosen = { ...chosen, ...choices };
  isStale = true;
  wake();
}

/** @param {"main" | "sign-in" | "notice"} part */
function show(part) {
  document.querySelector("main").hidden = part !== "main";
  byId("notice").hidden = part !== "notice";
  byId("sign-in").hidden = part !== "sign-in";
  byId("link").hidden = part === "sign-in";
}

/** @param {boolean} isLive */
function showLink(isLive) {
  const text = isLive ? "live" : "reconnecting";
  Object.assign(byId("link"), { hidden: false, className: `badge ${isLive ? "good" : "bad"}` });
  if (byId("link").textContent !== text) byId("link").textContent = text;
  document.body.classList.toggle("offline", !isLive);
}

/** Follows the node until the page is hidden or the token is refused. */
async function follow() {
  following.abort();
  const { signal } = (following = new AbortController());
  if (!hasToken()) return show("sign-in");
  while (!signal.aborted && !document.hidden) {
    const attempt = new AbortController();
    try {
      await followOnce(AbortSignal.any([signal, attempt.signal]));
    } catch (error) {
      if (signal.aborted) return;
      if (error.status === 401) {
        byId("refused").hidden = false;
        return show("sign-in");
      }
      showLink(error instanceof ApiError);
      if (error instanceof ApiError) showNotice(error.message);
    } finally {
      attempt.abort();
    }
    await pause(POLL_MS);
  }
}

/** @param {string} text */
function showNotice(text) {
  byId("notice").replaceChildren(userText(text, Infinity));
  show("notice");
}

/** @param {AbortSignal} signal */
async function followOnce(signal) {
  const node = new Client(signal);
  if (!(await readCollections(node))) {
    showLink(true);
    return showNotice("This node holds no replica yet. Make one with “bayou init”, or join one.");
  }
  const client = new Client(signal, collection);
  const keepReading = async () => {
    for (isStale = true; ; ) {
      const [start, wasStale] = [performance.now(), isStale];
      isStale = false;
      await (wasStale ? readAll(client) : readCollections(node).then(() => readNode(client)));
      show("main");
      showLink(true);
      // Resting as long as the reading took leaves a busy node at least half of its time.
      await pause(Math.max(REST_MS, performance.now() - start));
      signal.throwIfAborted();
      if (!isStale) await Promise.race([pause(POLL_MS), new Promise((resolve) => (wake = resolve))]);
    }
  };
  await Promise.race([client.listen(() => refresh()), keepReading()]);
  showLink(false);
}

/** Says whether there is a replica to show. @param {Client} node */
async function readCollections(node) {
  const replicas = (await node.get("collections")).filter((held) => held.replica);
  const current = replicas.find((held) => held.collection === collection) ?? replicas[0];
  collection = current?.collection;
  const option = (held) => new Option(userText(held.name || held.collection).textContent, held.collection);
  draw("collection", replicas, () => replicas.map(option));
  Object.assign(byId("collection"), { value: collection, hidden: !current });
  if (current) document.title = `${current.name} · Bayou`;
  return current !== undefined;
}

/** @param {Client} client */
async function readNode(client) {
  const [status, members] = [await client.get("status"), await client.get("members")];
  const names = Object.fromEntries(members.filter((it) => it.name).map((it) => [it.device, it.name]));
  draw("status", { status, names }, views.status);
  draw("peers", status.peers, views.peers);
  draw("members", members, views.members);
  return { status, names };
}

/** @param {Client} client */
async function readAll(client) {
  const node = await readNode(client);
  const panels = { rows: readTables, log: readLog, conflicts: readConflicts, result: readResult };
  for (const [id, read] of Object.entries(panels)) {
    try {
      await read(client, node);
    } catch (error) {
      if (!(error instanceof ApiError) || error.status === 401) throw error;
      draw(id, error.message, views.problem);
    }
  }
}

/** The node's order of keys, which is by code point. @param {string} a @param {string} b */
function compareKeys(a, b) {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

/** A row is tentative if the full view and the committed view disagree on it. @param {Client} client */
async function readTables(client) {
  const listed = [...(await client.get("tables")), ...(await client.get("tables", { committed: true }))];
  const tables = [...new Set(listed.map(({ table }) => table))].sort(compareKeys);
  if (!tables.includes(chosen.table)) chosen = { ...chosen, table: tables[0], pageStarts: [""] };
  const { table, pageStarts } = chosen;
  const choose = (table) => refresh({ table, pageStarts: [""] });
  draw("tables", { tables, chosen: table }, (data) => views.tables(data, choose));
  if (table === undefined) return draw("rows", null, () => []);

  const sql = `SELECT * FROM "${table.replaceAll('"', '""')}" WHERE _key >= ? LIMIT ${PAGE_ROWS + 1}`;
  const read = async (committed) => {
    const rows = await client.query(Infinity, { sql, params: pageStarts.slice(-1), committed });
    return new Map(rows.map((row) => [row._key, row]));
  };
  const [full, committed] = [await read(false), await read(true)];
  const keys = [...new Set([...full.keys(), ...committed.keys()])].sort(compareKeys);
  const rows = keys.slice(0, PAGE_ROWS).map((key) => {
    const [row, before] = [full.get(key), committed.get(key)];
    if (!row) return { row: before, change: "deleted" };
    if (!before) return { row, change: "new" };
    return JSON.stringify(row) === JSON.stringify(before) ? { row } : { row, change: "changed" };
  });
  const back = () => refresh({ pageStarts: pageStarts.slice(0, -1) });
  const forward = (key) => refresh({ pageStarts: [...pageStarts, key] });
  const page = { table, rows, page: pageStarts.length, next: keys[PAGE_ROWS] };
  draw("rows", page, (data) => views.rows(data, back, forward));
}

/** @param {Client} client @param {{status: any, names: views.Names}} node */
async function readLog(client, { status, names }) {
  const last = chosen.logLength;
  const entries = await client.get("log", { last });
  const tentative = entries.filter((entry) => entry.csn === null);
  let committed = entries.filter((entry) => entry.csn !== null);
  // However long the backlog, the commit line is shown with something below it.
  const isAllTentative = tentative.length === last;
  if (isAllTentative) committed = await client.get("log", { last: 3, committed: true });
  const unlisted = isAllTentative ? status.tentative - last : 0;
  const hasOlder = entries.length === last && committed[0]?.csn > 1;
  const showMore = () => refresh({ logLength: last * 2 });
  draw("log", { tentative, committed, unlisted, hasOlder, names }, (data) => views.log(data, showMore));
}

/** @param {Client} client @param {{names: views.Names}} node */
async function readConflicts(client, { names }) {
  const conflicts = await client.first(SHOWN_CONFLICTS + 1, "conflicts");
  const isCut = conflicts.splice(SHOWN_CONFLICTS).length > 0;
  draw("conflicts", { conflicts, isCut, names }, views.conflicts);
}

/** @param {Client} client */
async function readResult(client) {
  if (!chosen.query) return draw("result", null, () => []);
  const { sql, paramsText, committed } = chosen.query;
  const rows = await client.query(RESULT_ROWS + 1, { sql, params: paramsOf(paramsText), committed });
  const isCut = rows.splice(RESULT_ROWS).length > 0;
  draw("result", { rows, isCut }, views.result);
}

/** @param {string} text */
function paramsOf(text) {
  try {
    return parse(`[${text}]`);
  } catch {
    throw new ApiError(400, 'Write the parameters as JSON, with commas between them: "blue", 810');
  }
}

/** Moves a link's token out of the address bar, where others might see or copy it. */
function open() {
  const [, token] = location.hash.match(/^#token=(.+)/) ?? [];
  if (token) {
    keepToken(token);
    history.replaceState(null, "", location.pathname);
  }
  follow();
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  keepToken(input("token").value);
  form("sign-in").reset();
  follow();
};
byId("collection").onchange = () => {
  [collection, chosen] = [input("collection").value, firstChoices()];
  follow();
};
byId("query").onsubmit = (event) => {
  event.preventDefault();
  const [sql, paramsText] = [input("sql").value, input("params").value];
  refresh({ query: { sql, paramsText, committed: input("committed").checked } });
};
byId("sql").onkeydown = (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  form("query").requestSubmit();
};
document.addEventListener("visibilitychange", follow);
window.addEventListener("hashchange", open);
open();
