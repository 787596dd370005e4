"use strict";

const byId = (id) => document.getElementById(id);

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function mark(handle, className) {
  document.querySelector(`[data-handle="${handle}"]`)?.classList.add(className);
}

// The drawing is our own, and its text is escaped. All other text goes through textContent.
function drawBoard(svg, move) {
  byId("board").innerHTML = svg;
  mark(move?.source, "chosen");
  mark(move?.target, "target");
}

