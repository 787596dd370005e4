const { frames, decks } = JSON.parse(byId("data").textContent);
const percent = (share) => `${Math.round(100 * share)}%`;
let shown = 0;

function show(number) {
  shown = Math.max(0, Math.min(frames.length - 1, number));
  const { svg, move, caption, opinion } = frames[shown];
  drawBoard(svg, move);
  byId("slider").value = shown;
  byId("caption").textContent = `${shown + 1}/${frames.length} · ${caption}`;
  byId("opinion").replaceChildren(...(opinion ? describe(opinion) : []));
}

function describe({ by, chance, moves }) {
  const likely = element("ul");
  likely.append(...moves.map(([words, share]) => element("li", `${percent(share)} ${words}`)));
  const meter = Object.assign(element("meter"), { value: chance });
  return [element("h2", `Win estimate of ${by}: ${percent(chance)}`), meter, likely];
}

function startOfTurn(turn) {
  const first = frames.findIndex((frame) => frame.turn >= turn);
  return first < 0 ? frames.length : first;
}

const KEYS = {
  ArrowLeft: () => shown - 1,
  ArrowRight: () => shown + 1,
  ArrowUp: () => startOfTurn(frames[Math.max(shown - 1, 0)].turn),
  ArrowDown: () => startOfTurn(frames[shown].turn + 1),
  Home: () => 0,
  End: () => frames.length,
};

document.addEventListener("keydown", (event) => {
  if (event.key in KEYS && !(event.altKey || event.ctrlKey || event.metaKey)) {
    event.preventDefault();
    show(KEYS[event.key]());
  }
});
byId("back").onclick = () => show(shown - 1);
byId("forward").onclick = () => show(shown + 1);
byId("slider").max = frames.length - 1;
byId("slider").oninput = (event) => show(Number(event.target.value));
byId("title").textContent = document.title;
for (const { title, cards } of decks) {
  const list = element("ul");
  list.append(...cards.map(({ words, kind }) => element("li", words, kind)));
  byId("decks").append(element("h2", `Deck of ${title}`), list);
}
show(0);
