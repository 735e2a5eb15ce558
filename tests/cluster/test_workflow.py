"""A Workflow in the chart."""

from tests.cluster.drivers.kubectl import condition_of, resource, until
from tests.site import workflow_scenario as scenario

# The job fails, and with no retries parks the run, if it can reach any of Gapless's credentials.
_FIRST = """
if cat /etc/gapless/tls/tls.key || cat /var/run/secrets/kubernetes.io/serviceaccount/token; then exit 1; fi
if cat /proc/[0-9]*/environ | grep -aq 'GAPLESS_\\(REDIS\\|DATABASE\\)_URL\\|GAPLESS_[A-Z]*_TOKEN'; then exit 2; fi
sleep 1
"""


def test_200_files_give_each_output_once_while_pilots_and_the_leader_are_killed(gapless):
    kubectl = gapless.kubectl
    pool = {"role": "Process", "replicas": 2, "slots": 4, "image": gapless.image}
    with gapless.losing_nothing(), gapless.http("admin-token") as http:
        kubectl.apply(resource("Workflow", "reduce", scenario.two_steps("raw", _FIRST)))
        until(lambda: condition_of(kubectl.get("gwf/reduce")).get("reason") == "NoPool", "the lack of a pool to show")
        kubectl.apply(resource("WorkerPool", "pilots", pool))
        gapless.settle()
        kubectl("wait gwf/reduce --for=condition=Ready --timeout=600s")
        scenario.register(http, "raw", "raw")

        until(lambda: scenario.jobs_done(http, "raw") >= 5, "the first jobs")
        first, second = gapless.workers("pilots")
        gapless.kill(first, "gapless_worker")
        gapless.kill(until(gapless.leader, "a leader"), "gapless_operator")
        kubectl("delete pod", second)
        until(lambda: scenario.jobs_done(http, "raw") == 2 * scenario.FILES, "all the jobs")
        until(lambda: kubectl.get("gwf/reduce")["status"]["runs"]["succeeded"] == 1, "the run to show as succeeded")
        scenario.check_outputs(http, "raw")

        kubectl("delete gwf/reduce gpool/pilots")
