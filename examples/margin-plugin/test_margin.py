import harness


def test_margin_keeps_the_contract():
    harness.verify("margin")
