const { frames, decks } = JSON.parse(byId("data").textContent);
const percent = (share) => `${Math.round(100 * share)}%`;
const last = frames.length - 1;
// Every estimate is of the chance that the player at the bottom wins, whoever is to move.
const estimates = frames.flatMap(({ opinion }, at) => (opinion ? [{ at, ...opinion }] : []));
const analysts = [...new Set(estimates.map(({ by }) => by))];
const curves = analysts.map((name) => estimates.filter(({ by }) => by === name));
let shown = 0;

function show(number) {
  shown = Math.max(0, Math.min(last, number));
  const { scene, move, caption, opinion } = frames[shown];
  drawBoard(scene, move);
  explain();
  byId("slider").value = shown;
  byId("caption").textContent = `${shown + 1}/${frames.length} · ${caption}`;
  byId("outcome").textContent = move?.outcome ?? "";
  const likely = opinion?.moves.filter(([, share]) => share >= 0.005).map(([words, share]) => `${percent(share)} ${words}`);
  byId("opinion").replaceChildren(...(likely ? [element("h2", "", `Likeliest moves, by ${opinion.by}`), listOf(likely)] : []));

  const latest = estimates.findLast(({ at }) => at <= shown);
  const chance = latest ? `${percent(latest.chance)}, by ${latest.by}` : "no estimate yet";
  byId("chance").textContent = shown === last ? caption : `Chance that ${scene.near.title} wins: ${chance}`;
  byId("cursor").setAttribute("transform", `translate(${shown / (last || 1)})`);
  history.replaceState(null, "", `#${shown + 1}`);
}

function drawChart() {
  for (const [number, curve] of curves.entries()) {
    const line = document.createElementNS(byId("chart").namespaceURI, "polyline");
    line.setAttribute("points", curve.map(({ at, chance }) => `${at / last},${1 - chance}`).join(" "));
    line.classList.add(`curve-${number}`);
    byId("chart").append(line);
    byId("legend").append(element("span", `curve-${number}`, `━ ${analysts[number]} `));
  }
  byId("legend").append("The top is 100%, and the bottom 0%. Choose a point to go there.");
  byId("estimate").hidden = !estimates.length;
}

// The move after which one analyst's estimate changes most.
function turningPoint() {
  const swings = curves.flatMap((curve) =>
    curve.slice(1).map(({ chance }, before) => ({ at: curve[before].at, size: Math.abs(chance - curve[before].chance) })),
  );
  return swings.sort((a, b) => b.size - a.size)[0]?.at ?? 0;
}

function startOfTurn(turn) {
  const first = frames.findIndex((frame) => frame.turn >= turn);
  return first < 0 ? last : first;
}

const KEYS = {
  ArrowLeft: () => shown - 1,
  ArrowRight: () => shown + 1,
  ArrowUp: () => startOfTurn(frames[Math.max(shown - 1, 0)].turn),
  ArrowDown: () => startOfTurn(frames[shown].turn + 1),
  Home: () => 0,
  End: () => last,
};

document.addEventListener("keydown", (event) => {
  if (event.key in KEYS && !(event.altKey || event.ctrlKey || event.metaKey)) {
    event.preventDefault();
    show(KEYS[event.key]());
  }
});
byId("back").onclick = () => show(shown - 1);
byId("forward").onclick = () => show(shown + 1);
byId("turning").onclick = () => show(turningPoint());
byId("chart").onclick = (event) => {
  const { left, width } = byId("chart").getBoundingClientRect();
  show(Math.round(((event.clientX - left) / width) * last));
};
byId("slider").max = last;
byId("slider").oninput = (event) => show(Number(event.target.value));
byId("title").textContent = document.title;
for (const { title, cards } of decks) {
  const list = element("ul", "", ...cards.map(({ words, kind }) => element("li", kind, words)));
  byId("decks").append(element("h2", "", `Deck of ${title}`), list);
}
drawChart();
(window.onhashchange = () => show((parseInt(location.hash.slice(1)) || 1) - 1))();
