const PASS = 0;
const READING = { ms: 1000, msPerWord: 200 }; // for each of the opponent's moves
const IS_STILL = matchMedia("(prefers-reduced-motion)").matches;
const PATIENCE = 200; // ms, before the page says that it waits
const DOUBLE_TAP = { ms: 350, pixels: 24 };
let view = null;
let chosen = null; // the handle of the card that is looking for a target
let replaying = null; // the opponent's move that is on show
let lastTap = null;
let isByTouch = false;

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
    if (view.frames?.length && !IS_STILL) await replay(view.frames);
    chosen = null;
    draw();
    explain();
    restoreFocus(focused);
    if (answer.error) say(`Not done: ${answer.error}.`);
  } catch {
    clearTimeout(waiting);
    say("The game has stopped. Run jaxlocm play again, and open its address.");
  }
  document.body.ariaBusy = "false";
}

async function replay(frames) {
  showOnly("pass", "next", "pause", "skip", "board", "record"); // so that a late click ends no turn
  byId("pause").focus();
  scrollTo(0, 0);
  replaying = { isPaused: false, isSkipped: false };
  for (const [at, { scene, move }] of frames.entries()) {
    drawBoard(scene, move);
    drawLog(view.history.slice(0, view.history.length - frames.length + at + 1));
    say(`Opponent: ${move.words}.`);
    await new Promise((next) => {
      Object.assign(replaying, { move, next });
      explainMove();
      setPaused(replaying.isPaused);
    });
    if (replaying.isSkipped) break;
  }
  clearTimeout(replaying.timer);
  replaying = null;
}

function explainMove() {
  const { move, isPaused } = replaying;
  const card = move.card && (isPaused ? explanation(move.card) : element("div", "explanation", stillCard(move.card)));
  explain(element("p", "", move.outcome), card ?? "");
}

function setPaused(isPaused) {
  const words = `${byId("caption").innerText} ${byId("about").innerText}`.split(/\s+/).length;
  clearTimeout(replaying.timer);
  replaying.isPaused = isPaused;
  if (!isPaused) replaying.timer = setTimeout(replaying.next, READING.ms + READING.msPerWord * words);
  byId("pause").textContent = isPaused ? "Go on" : "Pause";
}

function skip() {
  replaying.isSkipped = true;
  replaying.next();
}

// A finger cannot point, so its tap only reads a card, and a button in the panel acts.
function act(choices) {
  if (!isByTouch) return Object.values(choices)[0]();
  const buttons = Object.entries(choices).map(([words, onclick]) => Object.assign(element("button", "", words), { onclick }));
  explain(element("nav", "", ...buttons), ...pinned);
}

function showOnly(...shown) {
  for (const part of document.querySelectorAll("#controls > *, #notice, #offer, #board, #record")) {
    part.hidden = !shown.includes(part.id);
  }
}

function setDrawer(isOpen) {
  byId("drawer").ariaExpanded = isOpen;
  byId("drawer").textContent = isOpen ? "Back to the cards" : "Deck, rules";
}

function draw() {
  if (!view.deck.length || !byId("deck").children.length) byId("rules").open = !view.deck.length; // until the first pick
  byId("deck").replaceChildren(...view.deck.map(deckEntry));
  drawLog(view.history);
  if (view.phase !== document.body.dataset.phase) {
    document.body.dataset.phase = view.phase;
    setDrawer(false);
    scrollTo(0, 0);
  }
  ("offer" in view ? drawOffer : drawBattle)();
}

// Drawing makes every card anew, so the focus must be handed on.
function restoreFocus(was) {
  const isUsable = (button) => button?.isConnected && !button.disabled && button.checkVisibility();
  const first = (selector) => document.querySelector(selector);
  const same = view.phase === "build" && byHandle(was.dataset.handle);
  const next = [".source", "#pass", "#start", "#offer button", "#review"].map(first);
  const options = was === document.body && !view.step ? [] : [first(".hinted"), same, ["hint", "suggest"].includes(was.id) && was, ...next];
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
  const button = Object.assign(control("", `deck-${id}`, "−"), { ariaLabel: "Take one out", onclick: () => send("drop", id) });
  return element("li", `${kind} removable`, element("span", "", words), button);
}

function offered({ place, card, copies, legal }) {
  const [button, pick] = [cardButton(card, `offer-${place}`), () => send("pick", place)];
  const choices = {
    ...(copies && { "Take one out": () => send("drop", place) }),
    ...(legal && { [copies ? "Add a second" : "Add it to my deck"]: pick }),
  };
  button.onclick = () => (copies || legal ? act(choices) : say("Your deck is full."));
  if (view.phase === "draft") return element("div", "explanation", button, listOf(card.about));
  const second = Object.assign(control("second", `second-${place}`, "Add a second"), { onclick: pick });
  return element("div", copies ? "taken" : "", button, copies ? `${copies} in your deck` : "", copies && legal ? second : "");
}

function drawOffer() {
  showOnly(view.missing ? "suggest" : "start", view.missing && "hint", "drawer", "new", "notice", "offer");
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
  showOnly("board", "record", view.warning && "notice", "new", ...(view.verdict ? ["review", "save"] : ["pass", "hint"]));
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
  if (replaying && handle) setPaused(true);
  if (isBusy() || view.verdict) return;
  // A click on a creature also counts for the lane that it stands in.
  const lane = handle?.replace(/^near-(\d)-\d$/, "near-lane-$1");
  const move = view.moves.find((move) => chosen && move.source === chosen && [handle, lane].includes(move.target));
  if (move && handle.includes("lane")) return send("move", move.action); // there is nothing to read
  if (move) return act({ [capitalised(move.words)]: () => send("move", move.action) });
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
document.addEventListener("pointerdown", (event) => (isByTouch = event.pointerType !== "mouse"), true);
document.addEventListener("keydown", (event) => {
  isByTouch = false;
  if (event.key === "Enter" && event.repeat) event.preventDefault();
  if (event.key !== "Escape") return;
  if (replaying) skip();
  if (chosen && !isBusy()) byHandle(chosen).focus(), byHandle(chosen).click();
});
byId("pass").onclick = () => send("move", PASS);
byId("next").onclick = () => replaying.next();
byId("pause").onclick = () => {
  replaying.isPaused = !replaying.isPaused;
  explainMove();
  setPaused(replaying.isPaused);
};
byId("skip").onclick = skip;
byId("drawer").onclick = () => {
  setDrawer(byId("drawer").ariaExpanded === "false");
  explain();
};
byId("review").onclick = () => {
  say("The champion is going through the game… The first time takes longest, as JAX compiles.");
  location.assign("/review#turning");
};
byId("new").onclick = () => {
  const questions = { battle: "Give up this game?", over: "Start a new game? This one is gone unless you have saved it." };
  const question = questions[view.phase] ?? "Throw away the deck that you are building?";
  if (!isBusy() && (!view.deck.length || confirm(question))) send("new");
};
for (const verb of ["suggest", "start", "hint"]) byId(verb).onclick = () => send(verb);
window.onpageshow = () => send(); // also on coming back from the review
