"use strict";

const byId = (id) => document.getElementById(id);
const byHandle = (handle) => document.querySelector(`[data-handle="${handle}"]`);
const mark = (handle, className) => byHandle(handle)?.classList.add(className);

// Text becomes a text node, so no name can be taken for HTML.
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function control(className, handle, ...children) {
  const button = element("button", className, ...children);
  button.dataset.handle = handle;
  return button;
}

const capitalised = (words) => words[0].toUpperCase() + words.slice(1);
const listOf = (sentences) => element("ul", "", ...sentences.map((words) => element("li", "", words)));

function cardParts(card) {
  const badge = (stat) =>
    card[stat] === null ? "" : Object.assign(element("b", `badge ${stat}`, card[stat]), { title: stat });
  const verb = (at) => (at === 0 && ["red", "blue"].includes(card.kind) ? "removes " : "");
  const keywords = card.keywords.map((keyword, at) => verb(at) + capitalised(keyword));
  const traits = [...keywords, ...card.effects].flatMap((trait, at, all) => [element("span", "", trait, at < all.length - 1 ? "," : ""), " "]);
  const words = [element("span", "name", card.name), element("span", "traits", ...traits)];
  return [...words, ...["cost", "attack", "defense"].map(badge)];
}

const stillCard = (card) => element("div", `card ${card.kind}`, ...cardParts(card));
const explanation = (card) => element("div", "explanation", stillCard(card), listOf(card.about));

let pinned = []; // what the panel shows while nothing is pointed at

function fillPanel(parts, isPreview) {
  byId("about").replaceChildren(...parts);
  byId("about").classList.toggle("preview", isPreview);
}

const explain = (...parts) => fillPanel((pinned = parts), false);

// A phone shows the panel over the page, and so only for a tap. A pointer or the focus is enough
// where it has a place of its own.
function explains(button, content) {
  const preview = () => fillPanel([content()], true);
  button.addEventListener("click", () => explain(content()));
  button.addEventListener("pointerenter", (event) => event.pointerType === "mouse" && preview());
  button.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && explain(...pinned));
  button.addEventListener("focus", () => button.matches(":focus-visible") && preview());
  return button;
}

function cardButton(card, handle) {
  const button = control(`card ${card.kind}${card.is_ready ? " ready" : ""}`, handle, ...cardParts(card));
  button.ariaLabel = `${card.name}. ${card.about.join(" ")}`;
  return explains(button, () => explanation(card));
}

function drawSide(which, { title, health, counters, status, hand, lanes }, about) {
  const lines = { title, health: `♥ ${health}`, counters: counters.join(" · "), status };
  const parts = Object.entries(lines).map(([name, words]) => element("span", name, words));
  const hero = explains(control(`hero ${status ? "ready" : ""}`, which, ...parts), () => listOf(about));
  const cards = hand.map((card, at) => (card ? cardButton(card, `${which}-hand-${at}`) : element("div", "back")));
  const drawLane = (lane, number) => {
    const ground = Object.assign(control("ground", `${which}-lane-${number}`, `lane ${number}`), { disabled: true });
    const creatures = lane.map((card, at) => (card ? cardButton(card, `${which}-${number}-${at}`) : ""));
    return element("div", "lane", ground, ...creatures);
  };
  return [element("div", "seat", hero, element("div", "hand", ...cards)), element("div", "lanes", ...lanes.map(drawLane))];
}

function drawBoard({ far, near, round, about }, move) {
  // The card that is being played is no longer a secret.
  const played = move?.source?.match(/^far-hand-(\d)$/)?.[1];
  const hand = far.hand.map((card, at) => (String(at) === played ? move.card : card));
  byId("board").replaceChildren(
    ...drawSide("far", { ...far, hand }, about),
    element("div", "round", `Round ${round}`),
    ...drawSide("near", near, about).reverse(),
  );
  mark(move?.source, "chosen");
  mark(move?.target, "target");
}

byId("about").onclick = () => explain();
