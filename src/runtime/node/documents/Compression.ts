/** Decompresses a stream at the pace of its reader. Each library is loaded only when it is needed. */
import { pipeline } from "node:stream"
import { createGunzip, createInflate, type Gunzip } from "node:zlib"
import { type Chunks, type Input, toWebStream } from "./Input.ts"

/** The most that a decoder without back-pressure may give at once. Real archives stay below a tenth of it. */
const MAX_BURST_BYTES = 256 * 1024 * 1024
const CHUNK_BYTES = 65536
/** Small, because a few bytes of zstd can stand for 128 KiB. */
const PUSH_BYTES = 4096

const XZ_MAGIC = Buffer.from("fd377a585a00", "hex")

type Decompress = (input: Input) => Chunks

const zlib =
  (create: (options: { chunkSize: number }) => Gunzip): Decompress =>
  (input) =>
    // A failure destroys the last stream too, and so reaches its reader.
    pipeline(input.chunks(CHUNK_BYTES), create({ chunkSize: CHUNK_BYTES }), () => {})

/** Drives a decoder that is given chunks, then `undefined`, and calls back at once. */
async function* pushing(
  input: Input,
  make: (give: (bytes: Uint8Array) => void) => (chunk: Uint8Array | undefined) => void,
): Chunks {
  const ready: Array<Uint8Array> = []
  let burst = 0
  const push = make((bytes) => {
    if ((burst += bytes.length) > MAX_BURST_BYTES) throw new Error("it expands far more than documents do")
    ready.push(bytes)
  })
  for await (const chunk of input.chunks(PUSH_BYTES)) {
    burst = 0
    push(chunk)
    yield* ready.splice(0)
  }
  push(undefined)
  yield* ready
}

async function* zstd(input: Input): Chunks {
  const fzstd = await import("fzstd")
  yield* pushing(input, (give) => {
    const decoder = new fzstd.Decompress(give)
    return (chunk) => void decoder.push(chunk ?? new Uint8Array(0), !chunk)
  })
}

async function* bzip2(input: Input): Chunks {
  const { default: create } = await import("unbzip2-stream")
  yield* pushing(input, (give) => {
    const decoder = create()
    let failure: unknown
    decoder.on("data", give).on("error", (error) => (failure ??= error))
    return (chunk) => {
      if (chunk) decoder.write(chunk)
      else decoder.end()
      if (failure) throw failure
    }
  })
}

/** The bytes up to the next xz header. Files may be concatenated, and the library would stop after the first. */
async function* oneXzStream(input: Input): AsyncGenerator<Uint8Array> {
  for (let from = 1; ; from = 0) {
    const bytes = await input.gather(2 * XZ_MAGIC.length)
    const next = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).indexOf(XZ_MAGIC, from)
    const isLast = bytes.length < 2 * XZ_MAGIC.length
    const end = next >= 0 ? next : isLast ? bytes.length : bytes.length - XZ_MAGIC.length
    input.unread(bytes.subarray(end))
    if (end > 0) yield bytes.subarray(0, end)
    if (next >= 0 || isLast) return
  }
}

async function* xz(input: Input): Chunks {
  const { XzReadableStream } = (await import("./XzLibrary.ts")).load()
  while ((await input.peek(1)).length > 0) {
    const parts = oneXzStream(input)
    yield* new XzReadableStream(toWebStream(parts))
    // Padding may follow a stream.
    while (!(await parts.next()).done);
  }
}

const FORMATS: ReadonlyArray<readonly [name: string, magic: RegExp, decompress: Decompress]> = [
  ["gzip", /^1f8b/, zlib(createGunzip)],
  ["zlib", /^78(?:01|5e|9c|da)/, zlib(createInflate)],
  ["xz", /^fd377a585a00/, xz],
  ["bzip2", /^425a683[1-9]/, bzip2],
  ["zstd", /^(?:28b52ffd|5.2a4d18)/, zstd],
]

async function* explained(name: string, chunks: Chunks): Chunks {
  try {
    yield* chunks
  } catch (cause) {
    const detail = (cause as { readonly message?: string }).message ?? String(cause)
    throw new Error(`the ${name} data is damaged or cut short (${detail})`, { cause })
  }
}

/** The decompressed bytes, or `undefined` if the input does not start like any compressed format. */
export const decompress = async (input: Input): Promise<Chunks | undefined> => {
  const head = Buffer.from((await input.peek(6)).subarray(0, 6)).toString("hex")
  const format = FORMATS.find(([, magic]) => magic.test(head))
  return format && explained(format[0], format[2](input))
}
