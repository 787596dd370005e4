"""Boards as text and SVG."""

import re
from xml.etree import ElementTree

import jax
from helpers import midgame_states, row

import jaxlocm
from jaxlocm.env.board import as_svg, scene_of


def test_a_state_shows_the_movers_view():
    _, states = midgame_states("1.5", 8)
    for state in (row(states, at) for at in range(8)):
        position, text = state.battle.position, str(state)
        assert f"health {position.me.health}, mana {position.me.mana}/" in text.splitlines()[-1]
        assert len(re.findall(r"hand \d  \(", text)) == position.me.hand_size
        faces = ElementTree.fromstring(state._repr_svg_()).findall(".//{*}title")
        assert len(faces) == position.me.hand_size + position.board.present.sum()
    assert (str(states), states._repr_svg_()) == (repr(states), None)
    assert "ShapeDtypeStruct" in str(jax.eval_shape(lambda: state))


def test_other_states_show_themselves_too():
    env, key = jaxlocm.make("locm-1.2"), jax.random.key(0)
    state = env.step(env.init(key), 0)
    assert str(state).splitlines()[0] == "Second player has 0 of 30 cards: to pick"
    assert len(ElementTree.fromstring(state._repr_svg_()).findall(".//{*}title")) == 3
    mini = jaxlocm.make("mini-tcg")
    assert "Second player: health 20, mana 1, deck 25  <- wins" in str(
        mini.step(mini.init(key), 99)
    )


def test_names_stay_text_in_a_drawing():
    state, name = row(midgame_states("1.5", 1)[1], 0), "<a>&"
    scene = scene_of(state.battle, 0, titles=[name] * 2, names=dict.fromkeys(range(120), name))
    texts = [each.text for each in ElementTree.fromstring(as_svg(scene)).findall(".//{*}text")]
    assert texts.count(name) > 2
