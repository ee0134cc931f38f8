"""The manual's recipe for Sionna RT, against the real package. It needs ``sionna-rt`` and LLVM.

The surface receives on the first hop and transmits on the second. Both are traced at one carrier.
"""

import numpy as np
import sionna.rt as rt

import tucker_ris as tr

BS, SURFACE, TERMINAL = [-30, 5, 10], [0, -5, 8], [25, 3, 1.5]
FREQUENCIES = np.array(rt.subcarrier_frequencies(32, 312.5e3))


def trace(sender, receiver):
    """Each end is a position, and the rows and columns of its array."""
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.tx_array, scene.rx_array = (
        rt.PlanarArray(num_rows=rows, num_cols=columns, pattern="iso", polarization="V")
        for _, rows, columns in (sender, receiver)
    )
    scene.add(rt.Transmitter("sender", sender[0]))
    scene.add(rt.Receiver("receiver", receiver[0]))
    return rt.PathSolver()(scene, max_depth=3, samples_per_src=10**5)


def hop(paths):
    x = paths.cfr(FREQUENCIES, normalize_delays=False, out_type="numpy")
    matrix = x[0, :, 0, :, 0].transpose(2, 1, 0)
    gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
    ours = tr.frequency_response(gains[0, :, 0, :, :, 0], delays[0, 0], FREQUENCIES).swapaxes(1, 2)
    print(
        f"frequency_response differs from cfr by {abs(ours - matrix).max() / abs(matrix).max():.0e}"
    )
    return matrix.astype(complex)


H = hop(trace((BS, 1, 8), (SURFACE, 4, 4)))
G = hop(trace((SURFACE, 4, 4), (TERMINAL, 1, 4))).swapaxes(1, 2)
channels = tr.Channels(H, G, H, G, frequencies=FREQUENCIES)
result = tr.estimate(tr.simulate(channels, tr.design_protocol(), 20, 0))
print(f"Sionna RT {rt.__version__}: {channels}; {result.reason}")
print(f"Downlink NMSE {10 * np.log10(tr.nmse(channels, result)['cascade_d']):.1f} dB")
