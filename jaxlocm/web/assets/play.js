const PASS = 0;
const PAUSE = matchMedia("(prefers-reduced-motion)").matches ? 0 : 900;
let view = null;
let chosen = null;

const say = (words) => (byId("caption").textContent = words);
const isBusy = () => document.body.ariaBusy === "true";

async function ask(request) {
  const headers = { "Content-Type": "application/json" };
  const options = request && { method: "POST", headers, body: JSON.stringify(request) };
  return (await fetch("/game", options)).json();
}

async function send(verb, number) {
  if (isBusy()) return;
  document.body.ariaBusy = "true";
  try {
    const answer = await ask(verb && { step: view.step, verb, number });
    view = answer.error ? await ask() : answer;
    for (const { svg, move } of view.frames ?? []) {
      byId("offer").hidden = true;
      drawBoard(svg, move);
      say(`Your opponent: ${move.words}`);
      await new Promise((done) => setTimeout(done, PAUSE));
    }
    chosen = null;
    draw();
    if (answer.error) say(`Not done: ${answer.error}.`);
  } catch {
    say("The game has stopped. Run jaxlocm play again, and open its address.");
  }
  document.body.ariaBusy = "false";
}

function draw() {
  const building = "offer" in view;
  for (const id of ["suggest", "start", "offer"]) byId(id).hidden = !building;
  byId("pass").hidden = view.phase !== "battle";
  byId("hint").disabled = view.phase === "over" || view.missing === 0;
  byId("suggest").disabled = view.missing === 0;
  byId("start").disabled = view.missing > 0;
  byId("log").replaceChildren(...view.log.map((line) => element("li", line)));
  byId("log").scrollTop = byId("log").scrollHeight;
  byId("deck").replaceChildren(...view.deck.map(deckEntry));
  (building ? drawOffer : drawBattle)();
}

function deckEntry({ id, kind, words }) {
  if (view.phase !== "build") return element("li", words, kind);
  const entry = element("li", "", kind);
  entry.append(Object.assign(element("button", words), { onclick: () => send("drop", id) }));
  return entry;
}

function drawOffer() {
  const cards = view.offer.map(({ place, svg, copies, legal }) => {
    const card = element("button", "", place === view.hint ? "hinted" : "");
    Object.assign(card, { innerHTML: svg, disabled: !legal, onclick: () => send("pick", place) });
    card.append(copies ? `${copies} in your deck` : "\u00a0");
    return card;
  });
  byId("board").replaceChildren();
  byId("offer").className = view.phase;
  byId("offer").replaceChildren(...cards);
  document.querySelector(".hinted")?.scrollIntoView({ block: "nearest" });
  const how = view.phase === "draft" ? "one of each three" : "up to two of each; click one in your deck to drop it";
  say(view.missing ? `Pick ${view.missing} more: ${how}.` : "Your deck is complete.");
}

function drawBattle() {
  const hint = chosen ? undefined : view.moves.find((move) => move.action === view.hint);
  if (hint) chosen = hint.source;
  drawBoard(view.svg);
  mark(chosen, "chosen");
  for (const move of view.moves) {
    if (move.source !== chosen) mark(move.source, "source");
    else if (!hint || move === hint) mark(move.target, "target");
  }
  view.hint = null;
  const prompt = chosen ? "Click a pink target." : view.moves.length > 1 ? "Click a card with a green edge." : "End the turn.";
  say(view.verdict ?? (hint ? `Hint: ${hint.words}.` : prompt));
}

byId("board").onclick = (event) => {
  if (isBusy()) return;
  const handle = event.target.closest("[data-handle]")?.dataset.handle;
  // A click on a creature also counts for the lane that it stands in.
  const lane = handle?.replace(/^near-(\d)-\d$/, "near-lane-$1");
  const move = view.moves.find((move) => chosen && move.source === chosen && [handle, lane].includes(move.target));
  if (move) return send("move", move.action);
  chosen = handle !== chosen && view.moves.some((move) => move.source === handle) ? handle : null;
  drawBattle();
};
byId("pass").onclick = () => send("move", PASS);
byId("new").onclick = () => (view.phase !== "battle" || confirm("Give up this game?")) && send("new");
for (const verb of ["suggest", "start", "hint"]) byId(verb).onclick = () => send(verb);
send();
