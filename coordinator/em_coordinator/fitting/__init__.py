"""The paper's four algorithms, one fit that runs them, and the search over several models.

Algorithm 1 is in `race`, 2 in `e_step`, 3 in `m_step` and 4 in `stopping`. The loop that calls the
last three is `em_shared.steps.em`, because workers run it too.
"""
