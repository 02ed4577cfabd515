"""The test behind `z_global`, from the channels' events to all that is reported (method.md)."""

from collections.abc import Sequence
from dataclasses import replace

from conrad_coffea.core.threads import one_thread
from conrad_coffea.method.background.channels import fit_channels
from conrad_coffea.method.events import Channel
from conrad_coffea.method.excess.description import FittedCandidate
from conrad_coffea.method.excess.findings import DISCOVERY
from conrad_coffea.method.excess.outcome import Outcome, report, report_blind
from conrad_coffea.method.excess.pulls import losses
from conrad_coffea.method.excess.regions import best_box, box_likelihood, regions
from conrad_coffea.method.scan.scan import ScanResult
from conrad_coffea.method.scan.tail import TailScan

__all__ = ["global_scan", "global_test"]


@one_thread
def global_scan(channels: Sequence[Channel]) -> ScanResult:
    """The significance alone. It is the `z_global` of `global_test`."""
    return TailScan(fit_channels(channels)).run()


@one_thread
def global_test(channels: Sequence[Channel]) -> Outcome:
    fitted = fit_channels(channels)
    if channels[0].cuts.blind:
        return report_blind(fitted)

    scan = TailScan(fitted)
    result = scan.run()
    leading = FittedCandidate.best_of(result)
    bounds = best_box(leading.fits, leading.candidate)
    outcome = report(fitted, result.z, leading, bounds, scan, result)

    # The same scan with the background's change from sideband to tail taken as exact shows what the nuisances hide.
    exact = scan.run(enabled=[])
    hidden = None
    if exact.z >= DISCOVERY > result.z:
        members = [fitted.fits[index] for index in exact.best.channels]
        boxes = [best_box(members, exact.best.candidate, enabled=[])]
        (hidden,) = regions(boxes, box_likelihood(members, boxes, enabled=[]))

    # By group of nuisances, how much significance it takes from that scan's best candidate.
    lost = losses(exact.best)
    outcome = outcome.with_significances(result.z_by_channel, exact.z_by_channel)
    return replace(outcome, z_stat=exact.z, evidence=result.evidence, losses=lost, hidden=hidden)
