"""Masked sums, by the pairwise masking of secure aggregation (Bonawitz and others, 2017). See docs/privacy.md.

Each number x_i becomes an integer modulo R. Two agents i < j that are *peers* for an entry agree on a key, and expand
it to the same mask m_ij. Agent i sends

    x_i + Σ_{j > i} m_ij - Σ_{j < i} m_ji   (mod R),

so the masks cancel in the sum over all agents, and in no smaller one. An agent's peers for an entry are the root, which
hides it from the agents that relay it, and its neighbours in a ring of that entry's other users, which hide it from the
root. A lost agent ends the epoch, and so no mask ever has to be recovered.

keys.py          One epoch's keys: X25519 and HKDF, and the ChaCha20 stream of each pair.
signatures.py    The signature that ties such a key to its agent and to the agents that are present.
masks.py         Which entries an agent masks with which peer, and the sum of its masks.
integers.py      Addition modulo R.
fixed_point.py   Numbers as such integers.
exchanges.py     What each phase sends under masks. It refuses a phase that has no masked form.

topology_server/coordination/rounds/rings.py draws the rings, and methods/base/grids.py turns a maximum into a sum.
Nothing imports this package unless a run is masked.
"""
