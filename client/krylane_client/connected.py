"""What the blocking and the asynchronous client have in common."""

from krylane_client.connection import Connection, OnUpload
from krylane_client.solver import MatrixIds
from krylane_client.tls import FilePath, tls_credentials


class Connected:
    _connection_type: type[Connection]

    def __init__(
        self,
        address: str = "127.0.0.1:50051",
        token: str | None = None,
        *,
        tls: bool = False,
        root_certificates: FilePath | None = None,
        certificate: FilePath | None = None,
        private_key: FilePath | None = None,
        on_upload: OnUpload = None,
    ) -> None:
        files = (root_certificates, certificate, private_key)
        secure = tls or any(file is not None for file in files)
        credentials = tls_credentials(*files) if secure else None
        self._connection = self._connection_type(address, token, credentials, on_upload)
        self._matrices = MatrixIds(self._connection)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._connection.address!r})"

    async def _close(self) -> None:
        await self._matrices.release_all()
        await self._connection.close()
