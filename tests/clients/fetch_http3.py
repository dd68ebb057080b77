"""Fetches over HTTP/3 with aioquic. The arguments are a port on loopback, then `PATH` or `PATH FIRST-LAST`.

The bodies go into the files body-0, body-1 and so on. The certificate must be for a.test, by ca.pem.
"""

import asyncio
import sys
from pathlib import Path

from aioquic.asyncio import QuicConnectionProtocol, connect
from aioquic.h3.connection import H3_ALPN, H3Connection
from aioquic.h3.events import HeadersReceived
from aioquic.quic.configuration import QuicConfiguration


class Client(QuicConnectionProtocol):
    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self.http = H3Connection(self._quic)
        self.events = asyncio.Queue()

    def quic_event_received(self, event):
        for http_event in self.http.handle_event(event):
            self.events.put_nowait(http_event)

    async def get(self, path, span=None):
        fields = {":method": "GET", ":scheme": "https", ":authority": "a.test", ":path": path}
        if span:
            fields["range"] = f"bytes={span}"
        encoded = [(name.encode(), value.encode()) for name, value in fields.items()]
        self.http.send_headers(self._quic.get_next_available_stream_id(), encoded, end_stream=True)
        self.transmit()
        headers, body = {}, bytearray()
        while True:
            event = await self.events.get()
            if isinstance(event, HeadersReceived):
                headers = {name.decode(): value.decode() for name, value in event.headers}
            else:
                body += event.data
            if event.stream_ended:
                return headers, body


async def main(port, *requests):
    settings = QuicConfiguration(alpn_protocols=H3_ALPN, server_name="a.test", cafile="ca.pem")
    tickets = []
    options = {"configuration": settings, "create_protocol": Client, "session_ticket_handler": tickets.append}
    async with connect("127.0.0.1", int(port), **options) as client:
        for nth, request in enumerate(requests):
            headers, body = await client.get(*request.split())
            Path(f"body-{nth}").write_bytes(body)
            print(headers[":status"], "hit" if "; hit" in headers["cache-status"] else "miss")
    print("early data:", tickets[0].max_early_data_size)


asyncio.run(asyncio.wait_for(main(*sys.argv[1:]), 60))
