"""The requests that we make of a server, each for many nodes at once."""

import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from typing import Any

from asyncua import ua
from asyncua.ua.ua_binary import struct_from_binary

from gapless_common.metadata import Metadata
from gapless_common.resources.source import OpcUaOptions
from gapless_worker.sources.opcua.progress import MessageLost
from gapless_worker.sources.opcua.sizes import Sizes, is_too_large
from gapless_worker.sources.opcua.values import to_metadata

KEEPALIVE_SECONDS = 0.5
_LIFETIME_SECONDS = 60
_PROPERTIES = ("EngineeringUnits", "EURange", "EnumStrings")


class Services:
    def __init__(self, client: Any, options: OpcUaOptions, sizes: Sizes) -> None:
        self._session = client.uaclient
        self.options = options
        self._subscription = 0
        self._sizes = sizes
        self._received: list[Any] = []

    async def subscribe(self) -> tuple[float, float]:
        """Returns the seconds between messages that the server has chosen: with updates, and without."""
        interval = self.options.publishing_interval
        keepalive = math.ceil(KEEPALIVE_SECONDS / interval)
        parameters = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=interval * 1000,
            RequestedLifetimeCount=max(3 * keepalive, math.ceil(_LIFETIME_SECONDS / interval)),
            RequestedMaxKeepAliveCount=keepalive,
            MaxNotificationsPerPublish=self._sizes.values,
            PublishingEnabled=True,
        )
        # asyncua's own call would start its loop of publish requests, which passes over what it cannot decode.
        answer = await self._session.protocol.send_request(ua.CreateSubscriptionRequest(Parameters=parameters))
        response = struct_from_binary(ua.CreateSubscriptionResponse, answer)
        response.ResponseHeader.ServiceResult.check()
        result = response.Parameters
        self._subscription = result.SubscriptionId
        interval = result.RevisedPublishingInterval / 1000
        return interval, interval * result.RevisedMaxKeepAliveCount

    async def publish(self) -> tuple[Any, int]:
        """The next message, and when it was asked for. Asking acknowledges the one before."""
        received, self._received, asked_ns = self._received, [], time.time_ns()
        try:
            response = await self._session.publish(received)
            response.ResponseHeader.ServiceResult.check()
        except ua.uaerrors.BadTimeout:
            # The request has grown old in the server's queue. Nothing is lost by that.
            return await self.publish()
        except Exception as error:
            if _is_unfit(error):
                raise MessageLost("one of its messages was too large, or could not be decoded") from error
            raise
        if (message := response.Parameters.NotificationMessage).NotificationData:
            self._received = [ua.SubscriptionAcknowledgement(self._subscription, message.SequenceNumber)]
        return response.Parameters, asked_ns

    async def namespaces(self) -> list[str]:
        """Empty if the server does not show them."""
        (data,) = await self._read([ua.NodeId(ua.ObjectIds.Server_NamespaceArray)], ua.AttributeIds.Value)
        uris = data.Value.Value
        return [uri if isinstance(uri, str) else "" for uri in uris] if isinstance(uris, list) else []

    async def values(self, node_ids: Sequence[Any]) -> AsyncIterator[tuple[int, Any]]:
        """Each node's position and present value, or None if no answer can carry that.

        They are given as they come, since a server may close the connection over one of them.
        """
        operations, done = _to_read(node_ids, ua.AttributeIds.Value), 0
        while part := self._sizes.fitting(operations[done : done + self._sizes.values]):
            try:
                answers = _checked(part, await self._session.read(ua.ReadParameters(NodesToRead=part)))
            except Exception as error:
                if not _is_unfit(error):
                    raise
                self._sizes.values_failed(len(part))
                answers = [None] if len(part) == 1 else []
            for answer in enumerate(answers, done):
                yield answer
            done += len(answers)

    async def monitor(self, node_ids: Mapping[int, Any]) -> list[Any]:
        """The keys are the handles that notifications will carry."""
        sampling = (self.options.sampling_interval or 0) * 1000
        requests = [
            ua.MonitoredItemCreateRequest(
                ItemToMonitor=ua.ReadValueId(NodeId=node_id, AttributeId=ua.AttributeIds.Value),
                MonitoringMode=ua.MonitoringMode.Reporting,
                RequestedParameters=ua.MonitoringParameters(
                    ClientHandle=key, SamplingInterval=sampling, QueueSize=self.options.queue_size, DiscardOldest=True
                ),
            )
            for key, node_id in node_ids.items()
        ]
        return await self._in_parts(
            requests,
            lambda part: self._session.create_monitored_items(
                ua.CreateMonitoredItemsParameters(self._subscription, ua.TimestampsToReturn.Source, part)
            ),
        )

    async def release(self, item_ids: list[int]) -> None:
        await self._in_parts(
            item_ids,
            lambda part: self._session.delete_monitored_items(
                ua.DeleteMonitoredItemsParameters(self._subscription, part)
            ),
        )

    async def classes(self, node_ids: Sequence[Any]) -> list[Any]:
        return await self._read(node_ids, ua.AttributeIds.NodeClass)

    async def describe(self, node_ids: Sequence[Any]) -> list[Metadata]:
        try:
            descriptions = [data.Value.Value for data in await self._read(node_ids, ua.AttributeIds.Description)]
            properties = [await self._property(node_ids, name) for name in _PROPERTIES]
        except ua.UaStatusCodeError:
            # A server that cannot be browsed can still be recorded.
            return [Metadata()] * len(node_ids)
        return [to_metadata(*values) for values in zip(descriptions, *properties, strict=True)]

    async def _property(self, node_ids: Sequence[Any], name: str) -> list[Any]:
        step = ua.RelativePathElement(ua.NodeId(ua.ObjectIds.HasProperty), False, True, ua.QualifiedName(name, 0))
        paths = [ua.BrowsePath(node_id, ua.RelativePath([step])) for node_id in node_ids]
        found = await self._in_parts(paths, self._session.translate_browsepaths_to_nodeids)
        targets = [result.Targets[0].TargetId for result in found if result.Targets]
        values = iter(await self._read(targets, ua.AttributeIds.Value))
        return [next(values).Value.Value if result.Targets else None for result in found]

    async def _read(self, node_ids: Sequence[Any], attribute: int) -> list[Any]:
        return await self._in_parts(
            _to_read(node_ids, attribute),
            lambda part: self._session.read(ua.ReadParameters(NodesToRead=part)),
        )

    async def _in_parts(self, operations: list[Any], send: Callable[[list[Any]], Awaitable[list[Any]]]) -> list[Any]:
        results: list[Any] = []
        while part := self._sizes.fitting(operations[len(results) :]):
            try:
                results += _checked(part, await send(part))
            except (OSError, ua.UaStatusCodeError) as error:
                self._sizes.request_failed(len(part), error)
                if len(part) == 1 or not is_too_large(error):
                    raise
        return results


def _to_read(node_ids: Sequence[Any], attribute: int) -> list[Any]:
    return [ua.ReadValueId(NodeId=node_id, AttributeId=attribute) for node_id in node_ids]


def _checked(operations: list[Any], answers: list[Any]) -> list[Any]:
    if len(answers or ()) != len(operations):
        raise ConnectionError("it answered for other nodes than were asked for")
    return answers


def _is_unfit(error: Exception) -> bool:
    """Whether an answer was too large or could not be decoded. asyncua's decoders raise errors of any kind."""
    return is_too_large(error) or not isinstance(error, OSError | ua.UaStatusCodeError)
