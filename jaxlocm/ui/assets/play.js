const PASS = 0;
const PAUSE = matchMedia("(prefers-reduced-motion)").matches ? 0 : 1800; // ms, to read a move
const PATIENCE = 200; // ms, before the page says that it waits
const DOUBLE_TAP = { ms: 350, pixels: 24 };
let view = null;
let chosen = null; // the handle of the card that is looking for a target
let skip = null; // ends the replay of the opponent's turn
let lastTap = null;

const say = (words) => (byId("caption").textContent = words);
const isBusy = () => document.body.ariaBusy === "true";
const told = ({ who, words, outcome }) => `${who}: ${words}. ${outcome}`.trim();

async function ask(request) {
  const headers = { "Content-Type": "application/json" };
  const options = request && { method: "POST", headers, body: JSON.stringify(request) };
  return (await fetch("/game", options)).json();
}

async function send(verb, number) {
  if (isBusy()) return;
  document.body.ariaBusy = "true";
  const what = verb === "hint" ? "the hint" : verb === "start" || (verb === "move" && number === PASS) ? "the opponent" : "the game";
  const waiting = setTimeout(say, PATIENCE, `Waiting for ${what}… The first time takes longest, as JAX compiles.`);
  const focused = document.activeElement;
  try {
    const answer = await ask(verb && { step: view.step, verb, number });
    view = answer.error ? await ask() : answer;
    clearTimeout(waiting);
    if (view.frames?.length) await replay(view.frames);
    chosen = null;
    draw();
    restoreFocus(focused);
    if (!(verb === "pick" || verb === "drop") || view.phase === "draft") explain();
    if (answer.error) say(`Not done: ${answer.error}.`);
  } catch {
    clearTimeout(waiting);
    say("The game has stopped. Run jaxlocm play again, and open its address.");
  }
  document.body.ariaBusy = "false";
}

async function replay(frames) {
  showOnly("pass", "skip", "board", "record"); // so that a late Skip lands on Hint, and ends no turn
  scrollTo(0, 0);
  const skipped = new Promise((done) => (skip = done));
  for (const [at, { scene, move }] of frames.entries()) {
    drawBoard(scene, move);
    drawLog(view.history.slice(0, view.history.length - frames.length + at + 1));
    say(`Opponent: ${move.words}.`);
    explain(element("p", "", move.outcome), move.card ? explanation(move.card) : "");
    await Promise.race([skipped, new Promise((done) => setTimeout(done, PAUSE))]);
  }
}

function showOnly(...shown) {
  for (const id of ["suggest", "start", "pass", "skip", "hint", "notice", "offer", "board", "record"]) {
    byId(id).hidden = !shown.includes(id);
  }
}

function draw() {
  byId("deck").replaceChildren(...view.deck.map(deckEntry));
  drawLog(view.history);
  if (view.phase !== document.body.dataset.phase) {
    document.body.dataset.phase = view.phase;
    byId("rules").open = "offer" in view;
    scrollTo(0, 0);
  }
  ("offer" in view ? drawOffer : drawBattle)();
}

// Drawing makes every card anew, so the focus must be handed on.
function restoreFocus(was) {
  const isUsable = (button) => button?.isConnected && !button.disabled && button.checkVisibility();
  const first = (selector) => document.querySelector(selector);
  const same = view.phase === "build" && byHandle(was.dataset.handle);
  const next = [".source", "#pass", "#start", "#offer button", "#new"].map(first);
  const options = was === document.body && !view.step ? [] : [first(".hinted"), same, was.id !== "pass" && was.id && was, ...next];
  options.find((button) => button && isUsable(button))?.focus({ preventScroll: true });
}

function drawLog(history) {
  const entry = (move) => {
    const words = [element("b", "", `Round ${move.round}. `), told(move)];
    const parts = move.card ? [element("details", "", element("summary", "", ...words), explanation(move.card))] : words;
    return element("li", move.who === "You" ? "own" : "", ...parts);
  };
  byId("log").replaceChildren(...history.map(entry).reverse());
}

function deckEntry({ id, kind, words }) {
  if (view.phase !== "build") return element("li", kind, words);
  const button = control("", `deck-${id}`, words);
  return element("li", kind, Object.assign(button, { title: "Take one out", onclick: () => send("drop", id) }));
}

function offered({ place, card, copies, legal }) {
  const button = cardButton(card, `offer-${place}`);
  button.onclick = () => (copies ? send("drop", place) : legal ? send("pick", place) : say("Your deck is full."));
  if (view.phase === "draft") return element("div", "explanation", button, listOf(card.about));
  const second = Object.assign(control("second", `second-${place}`, "Add a second"), { onclick: () => send("pick", place) });
  return element("div", copies ? "taken" : "", button, copies ? `${copies} in your deck` : "", copies && legal ? second : "");
}

function drawOffer() {
  showOnly(view.missing ? "suggest" : "start", view.missing && "hint", "notice", "offer");
  byId("board").replaceChildren();
  byId("offer").className = view.phase;
  byId("offer").replaceChildren(...view.offer.map(offered));
  byId("notice").className = "";
  byId("notice").textContent = `Build a deck of 30 cards, and then use it to take the opponent's health from 30 to 0. ${
    view.moves_first ? "You move" : "The opponent moves"
  } first. A card shows its cost in blue, its attack in brown and its defense in red. ${view.empty_deck_rule}`;
  const how = view.phase === "draft" ? "Choose one of the three." : "Choose a card to add it, or one in your deck to take it out.";
  say(view.missing ? `Pick ${view.missing} more. ${how}` : "Your deck is complete.");
  const hint = view.offer.find(({ place }) => place === view.hint);
  if (!hint) return;
  mark(`${hint.copies ? "second" : "offer"}-${hint.place}`, "hinted");
  document.querySelector(".hinted").scrollIntoView({ block: "center" });
  say(`Hint: add ${hint.copies ? "a second " : ""}${hint.card.name}. Choose the ${hint.copies ? "button" : "card"} with the white edge.`);
}

function drawBattle() {
  showOnly("board", "record", view.warning && "notice", ...(view.verdict ? [] : ["pass", "hint"]));
  byId("offer").replaceChildren();
  byId("notice").className = "warning";
  byId("notice").textContent = view.warning ?? "";
  drawBoard(view.scene);
  markChoices();
}

function markChoices() {
  for (const marked of document.querySelectorAll("button")) marked.classList.remove("source", "chosen", "target", "hinted");
  mark(chosen, "chosen");
  for (const { source, target } of view.moves) {
    if (source !== chosen) mark(source, "source");
    else mark(target, "target");
  }
  for (const ground of document.querySelectorAll(".ground")) ground.disabled = !ground.matches(".target");

  const hint = view.moves.find(({ action, source }) => action === view.hint && [source, null].includes(chosen));
  if (hint?.action === PASS) byId("pass").classList.add("hinted");
  else if (hint) mark(chosen ? hint.target : hint.source, "hinted");

  if (view.verdict) say(`${view.verdict} The last move was this. ${told(view.history.at(-1))}`);
  else if (hint) say(`Hint: ${hint.words}. Choose the ${hint.action === PASS ? "button" : chosen ? "target" : "card"} with the white edge.`);
  else if (chosen) say(`${view.advice[chosen]} Its targets are pink.`);
  else say(view.moves.length > 1 ? "Choose a card with a green edge, or end the turn." : "You can do no more. End the turn.");
}

byId("board").onclick = (event) => {
  const handle = event.target.closest("[data-handle]")?.dataset.handle;
  if (isBusy() || view.verdict) return;
  // A click on a creature also counts for the lane that it stands in.
  const lane = handle?.replace(/^near-(\d)-\d$/, "near-lane-$1");
  const move = view.moves.find((move) => chosen && move.source === chosen && [handle, lane].includes(move.target));
  if (move) return send("move", move.action);
  if (chosen && handle?.startsWith("far")) return say(`That is not a target. ${view.advice[chosen]}`);
  const isPlayable = view.moves.some((move) => move.source === handle);
  chosen = isPlayable && handle !== chosen ? handle : null;
  markChoices();
  if (!isPlayable && view.advice[handle]) say(`You cannot play that now. ${view.advice[handle]}`);
  if (chosen && event.detail === 0) (document.querySelector(".hinted") ?? document.querySelector(".target")).focus();
};

// The second click of a pair would land on whatever the first one brought up, unseen.
function ignoreSecondClick(event) {
  const { timeStamp, clientX, clientY, pointerType, detail } = event;
  const isNear = lastTap && Math.hypot(clientX - lastTap.clientX, clientY - lastTap.clientY) < DOUBLE_TAP.pixels;
  if (detail > 1 || (isNear && timeStamp - lastTap.timeStamp < DOUBLE_TAP.ms)) event.stopPropagation();
  lastTap = pointerType === "touch" ? { timeStamp, clientX, clientY } : null;
}

document.addEventListener("click", ignoreSecondClick, true);
document.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && event.repeat) event.preventDefault();
  if (event.key !== "Escape") return;
  skip?.();
  if (chosen && !isBusy()) byHandle(chosen).focus(), byHandle(chosen).click();
});
byId("pass").onclick = () => send("move", PASS);
byId("skip").onclick = () => skip();
byId("new").onclick = () => {
  const question = view.phase === "battle" ? "Give up this game?" : "Throw away the deck that you are building?";
  if (!isBusy() && (view.verdict || !view.deck.length || confirm(question))) send("new");
};
for (const verb of ["suggest", "start", "hint"]) byId(verb).onclick = () => send(verb);
send();
