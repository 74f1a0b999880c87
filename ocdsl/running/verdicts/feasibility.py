"""Making an answer pass the audit and, on a mesh of our choice, the referee."""

from dataclasses import replace

from ocdsl.backend import Status
from ocdsl.results.verification.audit import malformed

from .neighbours import Neighbours
from .trial import Answer, Trial

DOUBLINGS = 4
"""How often the steps that another package's backend chose are doubled for the referee."""


def made_sound(trial: Trial, answer: Answer) -> Answer:
    """The answer, repaired or refined until it passes; or else a failure that keeps its arrays."""
    job, path = trial.job, answer.claim.trajectory
    if trial.accepts(answer) or answer.status is Status.unbounded:
        return answer
    # A tree or a grid only approaches its constraints, and cannot prove that they conflict.
    approximate = job.backend.searches_globally or answer.claim.feasibility_tol is not None
    helped = not job.request.pure and (approximate or (trial.bundled and answer.success))
    if helped and path and not (malformed(job.problem, path) or trial.monitor.stop):
        answer = _mended(trial, answer, Neighbours(trial, path))
    elif answer.success and not (trial.bundled or job.request.pure):
        answer = _doubled(trial, answer)
    if not answer.success or trial.accepts(answer):
        return answer
    finding, said = answer.replay.message.partition(" More steps")[0], answer.solution.message
    if trial.monitor.stop:
        return answer.conclude(Status.feasible, f"{said} {finding}")
    advice = "No mesh that was tried cures that; with `steps`, the discrete problem's answer is accepted."
    return answer.conclude(Status.failed, f"{finding} {advice} The {job.backend.name} backend said: {said}")


def _mended(trial: Trial, answer: Answer, near: Neighbours) -> Answer:
    """The least help that makes an answer pass: a repair on its own mesh, or else the NLP from it."""
    # Help never raises a claim: the NLP sees one plateau and one basin, where the method was to search all.
    status = Status.optimal if answer.claim.status is Status.optimal else Status.feasible
    found = None if answer.success else near.repaired()
    if found is not None and found.success:
        answer = joined(trial, answer, found, status, f"To meet the constraints, {found.claim.message}.")
    if not (trial.accepts(answer) or trial.monitor.stop):
        found = near.refined(trial.monitor.share())
        if found is not None and trial.accepts(found):
            said = f"Its path did not pass the checks, so the NLP went on from it: {found.claim.message}"
            answer = joined(
                trial, answer, found, status if found.status is Status.optimal else Status.feasible, said
            )
    return answer


def _doubled(trial: Trial, answer: Answer) -> Answer:
    for _ in range(DOUBLINGS):
        steps = 2 * answer.solution.stats["steps"] // len(trial.job.problem.phases)
        job = replace(trial.job, request=replace(trial.job.request, steps=steps))
        if answer.replay.ok or trial.monitor.stop or job.refusals():
            break
        finer = replace(trial, job=job).solve(trial.view, job.request.guess)
        if not finer.success:
            break
        answer = finer.after(answer)
    return answer


def joined(trial: Trial, answer: Answer, later: Answer, status: Status, said: str) -> Answer:
    """A later path in an answer's place. The feedback law and the method's own counts stay."""
    old, same_problem = answer.claim, trial.job.request.steps is not None and later.success
    claim = replace(
        later.claim,
        status=status,
        message=f"{old.message} {said}",
        method=old.method,
        bound=old.bound if same_problem else None,
        stats=old.stats,
        feedback=old.feedback,
        knots=old.knots,
    )
    solution = trial.judged(claim)
    solution.trace, solution.stats["history"] = later.solution.trace, later.solution.stats["history"][:0]
    return Answer(solution, claim, later.view).after(answer)
