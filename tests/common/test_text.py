"""The wording that errors share."""

from emulator.common.text import nearest


def test_a_hint_never_offers_the_word_that_was_refused():
    assert nearest("decoder", ["engine", "decoder"]) == "choose from engine"
    assert nearest("Decoder", ["engine", "decoder"]) == "did you mean decoder?"
