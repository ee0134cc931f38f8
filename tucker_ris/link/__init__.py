"""Protocols, channel models, simulation and filtering.

This is what the layer offers to those above it. Users import from ``tucker_ris``.
"""

from ..tenalg import squarest
from ._anchored import FEWEST_ANCHORED
from ._band import admit_frequencies, baseband, delay_profile, host_frequencies, interpolate
from ._bench_patterns import (
    BLOCKS_FOR_A_GROUP,
    FEWEST_BLOCKS,
    MOST_BITS,
    PatternPlan,
    design_patterns,
    phase_states,
    plan_patterns,
)
from ._budget import LinkBudget, echo_power, pilot_power
from ._channels import (
    CHANNEL_LAYOUTS,
    DIRECT_LAYOUTS,
    Channels,
    Link,
    admit_channels,
    admit_links,
    arrays_of,
    by_link,
    channels_from,
    links_of,
)
from ._delay_line import delay_line_channels, frequency_response
from ._direct import with_direct_path
from ._direction import one_way_channel
from ._filtering import apply_filters, matched_filter, numerical_rank, rank_problems
from ._hardware import Hardware
from ._moving import MovingChannels, admit_time, links_in_blocks, stack_channels, start_of
from ._noise import Snr, Variances, add_noise, admit_snr, admit_variance, admit_variances, rms
from ._one_way import DIRECTIONS, UNKNOWN, OneWayCapture, admit_patterns, simulate_one_way
from ._patterns import design_protocol
from ._power import PowerCapture
from ._propagation import Geometry, geometric_channels, rayleigh_channels, rician_channels
from ._protocol import PROTOCOL_LAYOUTS, Protocol, remember, signals_of, sizes_of
from ._records import Batched
from ._simulation import Capture, FddCapture, admit_signal, simulate, simulate_fdd, uplink_pilots
from ._sounding import Sounding, simulate_sounding
from ._spelling import SYMBOL, Spelling
from ._times import admit_times, host_times

__all__ = [
    "BLOCKS_FOR_A_GROUP",
    "CHANNEL_LAYOUTS",
    "DIRECTIONS",
    "DIRECT_LAYOUTS",
    "FEWEST_ANCHORED",
    "FEWEST_BLOCKS",
    "MOST_BITS",
    "PROTOCOL_LAYOUTS",
    "SYMBOL",
    "UNKNOWN",
    "Batched",
    "Capture",
    "Channels",
    "FddCapture",
    "Geometry",
    "Hardware",
    "Link",
    "LinkBudget",
    "MovingChannels",
    "OneWayCapture",
    "PatternPlan",
    "PowerCapture",
    "Protocol",
    "Snr",
    "Sounding",
    "Spelling",
    "Variances",
    "add_noise",
    "admit_channels",
    "admit_frequencies",
    "admit_links",
    "admit_patterns",
    "admit_signal",
    "admit_snr",
    "admit_time",
    "admit_times",
    "admit_variance",
    "admit_variances",
    "apply_filters",
    "arrays_of",
    "baseband",
    "by_link",
    "channels_from",
    "delay_line_channels",
    "delay_profile",
    "design_patterns",
    "design_protocol",
    "echo_power",
    "frequency_response",
    "geometric_channels",
    "host_frequencies",
    "host_times",
    "interpolate",
    "links_in_blocks",
    "links_of",
    "matched_filter",
    "numerical_rank",
    "one_way_channel",
    "phase_states",
    "pilot_power",
    "plan_patterns",
    "rank_problems",
    "rayleigh_channels",
    "remember",
    "rician_channels",
    "rms",
    "signals_of",
    "simulate",
    "simulate_fdd",
    "simulate_one_way",
    "simulate_sounding",
    "sizes_of",
    "squarest",
    "stack_channels",
    "start_of",
    "uplink_pilots",
    "with_direct_path",
]
