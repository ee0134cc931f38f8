"""
Gradients through the torch model
=================================

Can the simulation be part of a model that learns? ``simulate`` is
differentiable in the channels and the protocol. Here gradient ascent steers the
surface's phases, and the figure shows the closed-loop power of one block as it
rises. This needs the ``torch`` extra.
"""

import matplotlib.pyplot as plt
import torch

import tucker_ris as tr

with tr.config_context("torch"):
    channels = tr.rician_channels(random_state=0)
    base = tr.design_protocol(n_blocks=1)
    phases = (
        torch.stack([base.ris_downlink, base.ris_uplink])
        .angle()
        .requires_grad_()
    )
    optimiser, history = torch.optim.Adam([phases], lr=0.15, maximize=True), []
    for _ in range(60):
        protocol = tr.Protocol(base.pilots, base.code, *torch.exp(1j * phases))
        power_db = (
            10
            * tr.simulate(channels, protocol)
            .received.abs()
            .square()
            .mean()
            .log10()
        )
        optimiser.zero_grad()
        power_db.backward()
        optimiser.step()
        history.append(power_db.item())

print(f"Gain over random phases: {history[-1] - history[0]:.1f} dB")
figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.plot(history)
axes.set(xlabel="Step", ylabel="Received power (dB)")
plt.show()
