/** The runtime's own `Response` for an answer. */
import { createHash } from "node:crypto"
import { buffer } from "node:stream/consumers"
import { HttpError } from "../../errors.ts"
import { type CircuitInfo, withCircuit } from "../../io/CircuitOf.ts"
import type { Answer } from "./Answer.ts"
import { decode } from "./ContentCoding.ts"
import type { FetchRequest } from "./FetchRequest.ts"
import { toTorError } from "./HttpErrors.ts"

const WITHOUT_BODY = [204, 205, 304]

/** Frees the connection of a body that nobody can read any more. */
const unread = new FinalizationRegistry<() => void>((release) => release())

/** How the reading of a body can end early. */
export interface Reading {
  /** The caller's, whose reason then is the body's error. */
  readonly signal: () => AbortSignal | undefined
  /** Frees the connection. */
  readonly release: () => void
}

const streamOf = (
  body: AsyncIterable<Uint8Array>,
  { signal, release }: Reading,
): ReadableStream<Uint8Array> => {
  const chunks = body[Symbol.asyncIterator]()
  const pull = async (controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> => {
    try {
      signal()?.throwIfAborted()
      const next = await chunks.next()
      if (!next.done) return controller.enqueue(next.value)
      controller.close()
    } catch (error) {
      controller.error(signal()?.aborted ? signal()!.reason : toTorError(error))
    }
    release()
  }
  const stream = new ReadableStream({ pull, cancel: release }, { highWaterMark: 0 })
  unread.register(stream, release)
  return stream
}

/** Subresource Integrity §3.3.4: one digest of the strongest algorithm that is named must match. */
const isIntact = (bytes: Uint8Array, integrity: string): boolean => {
  const named = Array.from(
    integrity.matchAll(/(?<!\S)(sha(?:256|384|512))-([^\s?]*)/gi),
    ([, name, digest]) => ({
      algorithm: name!.toLowerCase(),
      digest: Buffer.from(digest!, "base64"),
    }),
  )
  const strongest = named
    .map(({ algorithm }) => algorithm)
    .sort()
    .at(-1)
  if (strongest === undefined) return true
  const actual = createHash(strongest).update(bytes).digest()
  return named.some(({ algorithm, digest }) => algorithm === strongest && digest.equals(actual))
}

const checked = async (body: AsyncIterable<Uint8Array>, integrity: string): Promise<Uint8Array> => {
  const bytes = await buffer(body)
  if (isIntact(bytes, integrity)) return bytes
  throw new HttpError({ reason: "protocol", message: "The answer does not match the request's integrity." })
}

/** What `Response` does not take in its constructor. Nor does it take a status above 599. */
type Facts = Pick<Response, "url" | "redirected" | "status" | "ok" | "type">

const describe = (response: Response, facts: Facts, circuit: CircuitInfo | undefined): Response => {
  const clone = (): Response => describe(Response.prototype.clone.call(response), facts, circuit)
  for (const [name, value] of Object.entries({ ...facts, clone }))
    Object.defineProperty(response, name, { value, configurable: true })
  return withCircuit(response, () => circuit)
}

export const make = async (
  { url, method, integrity, redirects, isCrossOrigin }: FetchRequest,
  { status, statusText, headers, body }: Answer,
  circuit: CircuitInfo | undefined,
  reading: Reading,
): Promise<Response> => {
  const hasBody = method !== "HEAD" && !WITHOUT_BODY.includes(status)
  const chunks = decode(body, hasBody ? headers.get("content-encoding") : null)
  const whole = integrity ? await checked(chunks, integrity) : undefined
  if (whole || !hasBody) reading.release()
  const response = new Response(hasBody ? (whole ?? streamOf(chunks, reading)) : null, {
    status: Math.min(599, status),
    statusText: /^[\t\x20-\x7e\x80-\xff]*$/.test(statusText) ? statusText : "",
    headers,
  })
  const facts = { url: url.href.split("#")[0]!, redirected: redirects > 0, status, ok: status < 300 }
  return describe(response, { ...facts, type: isCrossOrigin ? "cors" : "basic" }, circuit)
}
