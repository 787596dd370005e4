const { frames, victory, curves, decks, turning } = JSON.parse(byId("data").textContent);
const last = frames.length - 1;
const judge = curves[0].by;
let shown = 0;
let shownBetter = null; // the move of the better turn, while that is on the board

const percent = (share) => `${Math.round(100 * share)}%`;
// Only a game that is over is certain.
const chanceInWords = (chance) => percent(chance % 1 ? Math.max(0.01, Math.min(0.99, chance)) : chance);

function drawFrame({ scene, move, opinion, chance }, caption) {
  drawBoard(scene, move);
  explain();
  byId("caption").textContent = caption;
  byId("chance").textContent = `Chance that ${victory}: ${chanceInWords(chance)}, by ${judge}`;
  byId("outcome").textContent = move?.outcome ?? "";
  const likely = opinion?.moves.filter(([, share]) => share >= 0.005).map(([words, share]) => `${percent(share)} ${words}`);
  byId("opinion").replaceChildren(...(likely ? [element("h2", "", `Likeliest moves, by ${opinion.by}`), listOf(likely)] : []));
}

function show(number) {
  shown = Math.max(0, Math.min(last, number));
  shownBetter = null;
  drawFrame(frames[shown], `${shown + 1}/${frames.length} · ${frames[shown].caption}`);
  byId("chart").ariaValueNow = shown + 1;
  byId("cursor").setAttribute("transform", `translate(${shown / (last || 1)})`);
  history.replaceState(null, "", `#${shown + 1}`);
}

// Past either end of the better turn, the game goes on where it was left.
function showBetter(number) {
  show(turning.at);
  const frame = turning.better[number];
  if (!frame) return;
  shownBetter = number;
  drawFrame(frame, `The better turn, ${number + 1}/${turning.better.length} · ${frame.caption ?? "It ends here. → goes back to the game."}`);
  scrollTo(0, 0);
}

const step = (by) => (shownBetter === null ? show(shown + by) : showBetter(shownBetter + by));

function showTurningPoint() {
  const { at, moves, whose, loser_is_near, better } = turning;
  const played = frames.slice(at, at + moves + 1);
  const chance = (frame) => chanceInWords(loser_is_near ? frame.chance : 1 - frame.chance);
  const movesOf = (turn) => element("ol", "", ...turn.slice(0, -1).map(({ move }) => element("li", "", move.words)));
  const advice = better
    ? [element("p", "", `A better turn would have left ${chance(better.at(-1))}:`), movesOf(better)]
    : [element("p", "", `${judge} finds no clearly better turn, for this fall or any other. The decks or the draws may have decided the game.`)];
  byId("turns").replaceChildren(
    element("h2", "", `Turning point: ${whose} turn in round ${played[0].scene.round}`),
    element("p", "", `As it was played, it took ${whose} chance from ${chance(played[0])} to ${chance(played.at(-1))}:`),
    movesOf(played),
    ...advice,
  );
  byId("better").hidden = !better;
  byId("lesson").hidden = false;
  show(at);
  byId("lesson").scrollIntoView({ block: "nearest" });
}

function drawChart() {
  for (const [number, { by, chances }] of curves.entries()) {
    const line = document.createElementNS(byId("chart").namespaceURI, "polyline");
    line.setAttribute("points", chances.map((chance, at) => `${at / (last || 1)},${1 - chance}`).join(" "));
    line.classList.add(`curve-${number}`);
    byId("cursor").before(line);
    byId("legend").append(element("span", `curve-${number}`, `━ ${by}`));
  }
  byId("chart").ariaValueMax = frames.length;
  byId("turning").hidden = !turning;
  byId("lost").setAttribute("x", turning ? turning.at / last : 0);
  byId("lost").setAttribute("width", turning ? turning.moves / last : 0);
}

function startOfTurn(turn) {
  const first = frames.findIndex((frame) => frame.turn >= turn);
  return first < 0 ? last : first;
}

const KEYS = {
  ArrowLeft: () => step(-1),
  ArrowRight: () => step(1),
  ArrowUp: () => show(startOfTurn(frames[Math.max(shown - 1, 0)].turn)),
  ArrowDown: () => show(startOfTurn(frames[shown].turn + 1)),
  Home: () => show(0),
  End: () => show(last),
};

document.addEventListener("keydown", (event) => {
  if (event.key in KEYS && !(event.altKey || event.ctrlKey || event.metaKey)) {
    event.preventDefault();
    KEYS[event.key]();
  }
});
byId("back").onclick = () => step(-1);
byId("forward").onclick = () => step(1);
byId("turning").onclick = showTurningPoint;
byId("better").onclick = () => showBetter(0);
byId("chart").onpointerdown = byId("chart").onpointermove = ({ buttons, clientX }) => {
  const { left, width } = byId("chart").getBoundingClientRect();
  if (buttons) show(Math.round(((clientX - left) / width) * last));
};
byId("title").textContent = document.title;
byId("served").hidden = location.pathname !== "/review";
for (const { whose, cards } of decks) {
  const list = element("ul", "", ...cards.map(({ words, kind }) => element("li", kind, words)));
  byId("decks").append(element("h2", "", `${whose} deck`), list);
}
drawChart();
window.onhashchange = () => {
  if (location.hash === "#turning" && turning) showTurningPoint();
  else show((parseInt(location.hash.slice(1)) || 1) - 1);
};
window.onhashchange();
