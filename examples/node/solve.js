// Solves a sparse system on a krylane-server, knowing nothing but the .proto files.
//
//     npm install
//     node solve.js [HOST:PORT] [UNKNOWNS]
//
// KRYLANE_PROTO names the folder that holds krylane_proto/v1, and KRYLANE_TOKEN gives a token.

import { fileURLToPath } from "node:url";
import { once } from "node:events";
import grpc from "@grpc/grpc-js";
import loader from "@grpc/proto-loader";

const CHUNK_BYTES = 1 << 20;
const address = process.argv[2] ?? "127.0.0.1:50051";
const n = Number(process.argv[3] ?? 200_000);

function connect() {
  const folder = process.env.KRYLANE_PROTO ?? fileURLToPath(new URL("../../proto", import.meta.url));
  const definition = loader.loadSync("krylane_proto/v1/solver_service.proto", {
    includeDirs: [folder],
    longs: Number,
    enums: String,
    defaults: true,
    oneofs: true,
  });
  const { SolverService } = grpc.loadPackageDefinition(definition).krylane.v1;
  return new SolverService(address, grpc.credentials.createInsecure());
}

// Lays typed arrays end to end, each at a multiple of 8. Node's platforms are little-endian.
class Payload {
  parts = [];
  size = 0;

  add(array) {
    const dtype = array instanceof Int32Array ? "DATA_TYPE_INT32" : "DATA_TYPE_FLOAT64";
    const described = { dtype, shape: [array.length], offset: this.size };
    const padding = Buffer.alloc((8 - (array.byteLength % 8)) % 8);
    this.parts.push(Buffer.from(array.buffer, array.byteOffset, array.byteLength), padding);
    this.size += array.byteLength + padding.length;
    return described;
  }

  *chunks() {
    for (const part of this.parts) {
      for (let at = 0; at < part.length; at += CHUNK_BYTES) yield part.subarray(at, at + CHUNK_BYTES);
    }
  }
}

// A small array carries its bytes; a large one points into the payload.
function float64Array(array, payload) {
  const values = new Float64Array(array.shape[0]);
  const bytes = array.storage === "data" ? array.data : payload.subarray(array.offset);
  bytes.copy(Buffer.from(values.buffer));
  return values;
}

// tridiag(-1, 3, -1) in compressed rows.
function tridiagonal() {
  const [indptr, indices, values] = [[0], [], []];
  for (let row = 0; row < n; row++) {
    for (let column = Math.max(row - 1, 0); column <= Math.min(row + 1, n - 1); column++) {
      indices.push(column);
      values.push(column === row ? 3 : -1);
    }
    indptr.push(indices.length);
  }
  return {
    indptr: Int32Array.from(indptr),
    indices: Int32Array.from(indices),
    values: Float64Array.from(values),
  };
}

function relativeResidual({ indptr, indices, values }, x, b) {
  let [residual, reference] = [0, 0];
  for (let row = 0; row < n; row++) {
    let r = b[row];
    for (let at = indptr[row]; at < indptr[row + 1]; at++) r -= values[at] * x[indices[at]];
    residual += r * r;
    reference += b[row] * b[row];
  }
  return Math.sqrt(residual / reference);
}

async function upload(call, A, b) {
  const payload = new Payload();
  const csr = { rows: n, columns: n };
  for (const name of ["indptr", "indices", "values"]) csr[name] = payload.add(A[name]);
  const linearSystem = { a: { csr }, b: payload.add(b) };
  const options = { method: "cg", preconditioner: { name: "jacobi" }, rtol: 1e-10 };
  call.write({ task: { linearSystem, options, payloadSize: payload.size } });
  for (const chunk of payload.chunks()) {
    if (!call.write({ chunk })) await once(call, "drain");
  }
  call.end();
}

async function download(call) {
  let result;
  const chunks = [];
  for await (const response of call) {
    if (response.kind === "outcome") result = response.outcome.result;
    if (response.kind === "chunk") chunks.push(response.chunk);
    for (const { iteration, residualNorm } of response.progress?.entries ?? []) {
      console.log(`iteration ${iteration}: residual ${residualNorm.toExponential(3)}`);
    }
  }
  return { ...result, x: float64Array(result.x, Buffer.concat(chunks)) };
}

const A = tridiagonal();
const b = Float64Array.from({ length: n }, (_, row) => Math.sin(row * row) + 1);
const metadata = new grpc.Metadata();
if (process.env.KRYLANE_TOKEN) metadata.set("authorization", `Bearer ${process.env.KRYLANE_TOKEN}`);
const client = connect();
try {
  const call = client.solve(metadata);
  const [result] = await Promise.all([download(call), upload(call, A, b)]);
  console.log(`${result.status}: ${result.message}`);
  console.log(`checked here: ${relativeResidual(A, result.x, b)}`);
  process.exitCode = result.converged ? 0 : 1;
} catch (error) {
  console.error(error.message);
  process.exitCode = 2;
} finally {
  client.close();
}
