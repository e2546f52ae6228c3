// The sample browser. Model output only ever enters the page as text nodes.
"use strict";

const PAGE_SIZE = 5;
const VERDICTS = {
  c: "correct", w: "wrong", n: "no answer", t: "timed out", e: "scorer error", u: "not scored", "-": "not decoded",
};
const judged = (verdict) => "cwnt".includes(verdict);
const FILTERS = {
  verdicts: (left, right) => judged(left) && judged(right) && left !== right,
  left: (left, right) => left === "c" && judged(right) && right !== "c",
  right: (left, right) => right === "c" && judged(left) && left !== "c",
  all: () => true,
};

const byId = (id) => document.getElementById(id);
let group = null;
let page = 0;

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

async function unpack(index) {
  const binary = atob(document.querySelectorAll(".packed")[index].textContent);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < binary.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

async function chooseGroup() {
  const index = byId("group").selectedIndex;
  byId("count").textContent = "Loading";
  const unpacked = await unpack(index);
  if (index !== byId("group").selectedIndex) return; // Another group was chosen meanwhile.
  group = unpacked;
  const labels = group.rows.map((row) => row.label);
  for (const [fallback, select] of [byId("left"), byId("right")].entries()) {
    const kept = labels.indexOf(select.value);
    select.replaceChildren(...labels.map((label) => new Option(label, label)));
    select.selectedIndex = kept >= 0 ? kept : Math.min(fallback, labels.length - 1);
  }
  show(0);
}

// The text, with a mark on what lies between the start and the end that it shares with the other.
function marked(text, other) {
  const ours = text.split(/(\s+)/);
  const theirs = other.split(/(\s+)/);
  const shortest = Math.min(ours.length, theirs.length);
  let start = 0;
  let end = 0;
  while (start < shortest && ours[start] === theirs[start]) start++;
  while (start + end < shortest && ours.at(-1 - end) === theirs.at(-1 - end)) end++;
  const part = (from, to) => ours.slice(from, to).join("");
  return [part(0, start), element("mark", "", part(start, ours.length - end)), part(ours.length - end)];
}

function side(sample, own, other) {
  const [answer, forwards] = sample.given[own];
  const [text, extracted, reason] = sample.answers[answer];
  const verdict = group.rows[own].verdicts[sample.place];
  const node = element("div", "side", element("b", "", group.rows[own].label));
  node.append(element("span", `verdict ${verdict}`, VERDICTS[verdict]));
  if (verdict === "-") return node;
  node.append(element("pre", "", ...marked(text, sample.answers[sample.given[other][0]][0])));
  const facts = [`${forwards} forwards`, reason, extracted && `Extracted: ${extracted}`];
  node.append(element("p", "", facts.filter(Boolean).join("\n")));
  return node;
}

function card(sample, left, right) {
  const prompt = element("details", "", element("summary", "", element("b", "", sample.id), sample.prompt.slice(0, 300)));
  prompt.append(element("pre", "", sample.prompt), element("p", "caption", "Reference"), element("pre", "", sample.reference));
  return element("article", "", prompt, element("div", "pair", side(sample, left, right), side(sample, right, left)));
}

function show(number) {
  if (!group) return;
  page = number;
  const [left, right] = [byId("left").selectedIndex, byId("right").selectedIndex];
  const [ours, theirs] = [group.rows[left].verdicts, group.rows[right].verdicts];
  const filter = FILTERS[byId("filter").value];
  const matches = (place) => filter(ours[place], theirs[place]);
  const total = [...ours].filter((_, place) => matches(place)).length;
  const found = group.samples.filter((sample) => matches(sample.place));
  const first = page * PAGE_SIZE;
  const shown = found.slice(first, first + PAGE_SIZE);
  byId("list").replaceChildren(...shown.map((sample) => card(sample, left, right)));
  byId("previous").disabled = page === 0;
  byId("next").disabled = first + PAGE_SIZE >= found.length;
  byId("count").textContent =
    `${total} of ${ours.length} samples match.` +
    (found.length < total ? ` To stay small, this file has the text of ${found.length} of them.` : "") +
    (shown.length ? ` Showing ${first + 1} to ${first + shown.length}.` : "");
}

byId("group").addEventListener("change", chooseGroup);
for (const id of ["left", "right", "filter"]) byId(id).addEventListener("change", () => show(0));
byId("previous").addEventListener("click", () => show(page - 1));
byId("next").addEventListener("click", () => show(page + 1));
chooseGroup();
