"""What every call goes through: authentication, parsing, errors, metrics and the log.

Handlers take and give bytes, so that a message that does not parse gets a clear error too.
"""

import asyncio
import logging
import re
import time
from typing import Any

import grpc
from google.protobuf.message_factory import GetMessageClass

from krylane_server import metrics
from krylane_server.faults import as_fault
from krylane_server.front.security import Security
from krylane_server.front.streams import Stream, parse

_log = logging.getLogger(__name__)
#: The details travel in a header, of which clients accept 8 KiB, at three bytes for one at worst.
_LONGEST_DETAILS = 2000
_HANDLERS: dict[tuple[bool, bool], Any] = {
    (False, False): grpc.unary_unary_rpc_method_handler,
    (False, True): grpc.unary_stream_rpc_method_handler,
    (True, False): grpc.stream_unary_rpc_method_handler,
    (True, True): grpc.stream_stream_rpc_method_handler,
}


def handlers_for(service: Any, security: Security, client_timeout: float) -> grpc.GenericRpcHandler:
    """Serve each method of the service's descriptor by its namesake in snake case."""
    by_name = {
        method.name: _HANDLERS[method.client_streaming, method.server_streaming](
            _handler(service, method, security, client_timeout)
        )
        for method in service.DESCRIPTOR.methods
    }
    return grpc.method_handlers_generic_handler(service.DESCRIPTOR.full_name, by_name)


def _handler(service: Any, method: Any, security: Security, client_timeout: float) -> Any:
    handle = getattr(service, re.sub(r"\B(?=[A-Z])", "_", method.name).lower())
    types = (GetMessageClass(method.input_type), GetMessageClass(method.output_type))

    async def handler(request: Any, context: Any) -> bytes | None:
        began, owner, code, details = time.perf_counter(), None, "OK", ""
        try:
            owner = (caller := security.caller(context)).owner
            stream = Stream(context, types, caller, client_timeout)
            arguments = () if method.client_streaming else (parse(types[0], request),)
            response = await handle(stream, *arguments)
            return None if response is None else response.SerializeToString()
        except (asyncio.CancelledError, grpc.aio.BaseError):
            code = "CANCELLED"
            raise asyncio.CancelledError from None
        except Exception as error:
            fault = as_fault(error)
            code, details = fault.code, fault.message
        finally:
            _record(method.name, owner, code, details, time.perf_counter() - began)
        shortened = details.encode()[:_LONGEST_DETAILS].decode(errors="ignore")
        return await context.abort(grpc.StatusCode[code], shortened)

    return handler


def _record(method: str, owner: str | None, code: str, details: str, seconds: float) -> None:
    metrics.CALLS.labels(method, code).inc()
    metrics.CALL_SECONDS.labels(method).observe(seconds)
    entry = {"method": method, "owner": owner, "code": code, "seconds": round(seconds, 4)}
    if code == "OK":
        _log.debug("call", extra=entry)
    else:
        _log.info("call", extra={**entry, "cause": details[:_LONGEST_DETAILS]})
