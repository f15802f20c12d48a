/** The body of a `Request`. One whose source is known keeps its length, and can be sent again after a redirect. */
import { setImmediate } from "node:timers/promises"
import * as Bytes from "../../../spec/Bytes.ts"

/** What is taken from a body in the hope that it ends there. */
const MAX_READ_AHEAD = 8 * 1024 * 1024

/** The standard refuses the mode `no-cors` for a streamed body and for no other. */
const asNoCors = (request: Request): Request | undefined => {
  try {
    return new Request(request, { method: "POST", mode: "no-cors" })
  } catch {
    return undefined
  }
}

/** Bun and Deno refuse none. */
const tellsOfStreams = (): boolean =>
  !asNoCors(new Request("http://localhost", { method: "POST", body: new ReadableStream(), duplex: "half" }))

/** The bytes, if all of them are there at once. */
const readAhead = async (
  stream: ReadableStream<Uint8Array>,
): Promise<Uint8Array | AsyncIterable<Uint8Array>> => {
  const chunks = stream[Symbol.asyncIterator]()
  const taken: Array<Uint8Array> = []
  let next = chunks.next()
  for (let size = 0; size <= MAX_READ_AHEAD; next = chunks.next()) {
    const result = await Promise.race([next, setImmediate(undefined)])
    if (!result) break
    if (result.done) return Bytes.concat(taken)
    taken.push(result.value)
    size += result.value.length
  }
  // Its failure is heard when the body is sent.
  next.catch(() => {})
  async function* all(): AsyncIterable<Uint8Array> {
    yield* taken.splice(0)
    const result = await next
    if (result.done) return
    yield result.value
    yield* chunks
  }
  return all()
}

/** Bytes, a stream, or `null`. */
export const bodyIn = async (request: Request): Promise<unknown> => {
  if (request.body === null) return null
  if (request.bodyUsed) throw new TypeError("its body has been used")
  return tellsOfStreams() ? (asNoCors(request)?.arrayBuffer() ?? request.body) : readAhead(request.body)
}
