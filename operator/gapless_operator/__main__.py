"""A Master's process."""

import asyncio
import os
from contextlib import suppress

from gapless_common.control.rpc import listen
from gapless_common.database import UNAVAILABLE, Database
from gapless_common.process import Process, run_process
from gapless_operator import metrics, state
from gapless_operator.core.model.timing import Timing
from gapless_operator.election import Election, ElectionTiming
from gapless_operator.folder import FolderPlatform
from gapless_operator.leader import Leader
from gapless_operator.platform import Platform
from gapless_operator.resources import Resources
from gapless_operator.service import MasterService
from gapless_operator.settings import MasterSettings
from gapless_operator.workflows.dispatcher import Dispatcher
from gapless_operator.workflows.service import JobService
from gapless_operator.workflows.settings import LimiterSettings
from gapless_protos.control_pb2_grpc import add_MasterServicer_to_server
from gapless_protos.jobs_pb2_grpc import add_JobsServicer_to_server

# On one machine there is no API server to spare, and no network between a Master and its lock.
_ONE_MACHINE = ElectionTiming(lease=5.0, renew_deadline=4.0, renew_every=1.0, look_every=0.25)


async def run_master(process: Process, settings: MasterSettings) -> None:
    database = Database(settings.database_url.get_secret_value())
    platform: Platform
    if settings.snapshot:
        platform, timing = FolderPlatform(settings.snapshot, database), _ONE_MACHINE
    else:
        # kopf and the Kubernetes client take a second to import, and one machine needs neither.
        from gapless_operator.kubernetes.platform import KubernetesPlatform

        platform, timing = KubernetesPlatform(settings), ElectionTiming()
    election = Election(platform.lock, f"{settings.name}@{settings.advertise or settings.listen}", timing)

    def leader_address() -> str:
        return election.other_leader.rpartition("@")[2]

    service, jobs = MasterService(leader_address), JobService(leader_address)
    resources = Resources()
    core_timing = Timing(disconnect_grace=settings.disconnect_grace)
    dispatcher = Dispatcher(database, platform, resources, jobs, LimiterSettings.from_environment().pilot_lease)
    leader = Leader(
        settings.name, core_timing, database, platform, resources, service, lambda: election.leading, dispatcher
    )
    process.metrics.add(lambda: metrics.gauges(leader.core, resources))
    server = listen(settings.listen, settings.tls_dir)
    add_MasterServicer_to_server(service, server)
    add_JobsServicer_to_server(jobs, server)
    await server.start()

    async def stand() -> None:
        await database.migrate()
        while not resources.synced:
            await asyncio.sleep(0.05)
        process.ready = True
        async with asyncio.TaskGroup() as group:
            group.create_task(_show_presence(leader))
            group.create_task(election.run(leader.lead))

    # In the order in which they stop: the lock is released while the platform still runs.
    tasks = [asyncio.create_task(work) for work in (process.stopping.wait(), stand(), platform.run(resources))]
    finished, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
        await asyncio.wait([task])
    await server.stop(0.2)
    database.close()
    for task in finished:
        task.result()


async def _show_presence(leader: Leader) -> None:
    try:
        while True:
            epoch = leader.core.epoch if leader.core else None
            with suppress(*UNAVAILABLE):
                await state.store_presence(leader.database, leader.name, os.getpid(), epoch)
            await asyncio.sleep(1)
    finally:
        with suppress(*UNAVAILABLE):
            await state.erase_presence(leader.database, leader.name)


def main() -> None:
    settings = MasterSettings.from_environment()
    run_process(settings.name, settings, lambda process: run_master(process, settings), component="master")


if __name__ == "__main__":
    main()
