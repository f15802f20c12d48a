/**
 * Between Node's global `Request` and `Response` and undici's, which are different classes. We call
 * undici's own `fetch`: the global one may have been replaced by one that ignores our Dispatcher.
 */
import * as Predicate from "effect/Predicate"
import { Readable } from "node:stream"
import type * as undici from "undici"
import { InputError } from "../errors.ts"
import type { FetchOptions } from "../Http.ts"
import { reasonOf } from "./Files.ts"

const isRequest = (input: unknown): input is Request =>
  typeof input === "object" && input !== null && "url" in input

/** A body whose source is known keeps its length, and can be sent again after a redirect. */
const bodyOf = async (request: Request): Promise<RequestInit["body"]> => {
  if (request.body === null) return null
  if (request.bodyUsed) throw new TypeError("its body has been used")
  try {
    // The Fetch standard refuses this mode for a streamed body and for no other.
    return await new Request(request, { method: "POST", mode: "no-cors" }).arrayBuffer()
  } catch {
    return request.body
  }
}

/** A URL that can be fetched through Tor. */
export const toUrl = (text: string): URL => {
  const url = URL.canParse(text) ? new URL(text) : undefined
  if (url?.username || url?.password)
    throw new TypeError("credentials go in an Authorization header, not in the URL")
  if (url?.protocol === "http:" || url?.protocol === "https:") return url
  throw new TypeError("it needs a whole URL that begins with http:// or https://")
}

/** What undici would add that names the runtime, or sets it apart. The caller's own are sent. */
const TELLTALE_HEADERS = ["user-agent", "accept-language", "sec-fetch-mode"]

type Streamed = Blob | AsyncIterable<Uint8Array>

const isStreamed = (body: unknown): body is Streamed =>
  body instanceof Blob || Predicate.hasProperty(body, Symbol.asyncIterator)

async function* chunksOf(body: Streamed): AsyncIterable<Uint8Array> {
  try {
    yield* body instanceof Blob ? body.stream() : body
  } catch (cause) {
    throw new InputError({ message: `Could not read the request's body: ${reasonOf(cause)}.`, cause })
  }
}

/**
 * undici keeps a copy of all that it sends until the request is over. So it gets an empty body of the
 * same kind, by which it decides on redirects, and the real one is put in on the way out.
 */
const standIn = (Form: typeof undici.FormData, body: unknown): unknown => {
  if (isStreamed(body)) return body instanceof Blob ? body.slice(0, 0, body.type) : new Blob([]).stream()
  if (!(body instanceof FormData)) return body
  const form = new Form()
  for (const [name, value] of body) form.append(name, value)
  return form
}

/** A call of undici's `fetch`, with neither a signal nor a dispatcher. */
export interface Call {
  readonly url: URL
  readonly init: undici.RequestInit
  /** Turns each request that undici dispatches into the one to send. */
  readonly finish: (request: undici.Dispatcher.DispatchOptions) => undici.Dispatcher.DispatchOptions
}

/** The call for the arguments of the standard `fetch`. */
export const toUndici = async (
  Form: typeof undici.FormData,
  input: string | URL | Request,
  options: FetchOptions,
): Promise<Call> => {
  const request = isRequest(input) ? input : undefined
  const url = toUrl(request?.url ?? String(input))
  const given = new Headers(options.headers ?? request?.headers)
  const body: unknown = options.body ?? (request && (await bodyOf(request)))
  // This throws for a stream that has been read, which would otherwise be sent as an empty body.
  if (body instanceof ReadableStream) new Response(body)
  const init = {
    method: options.method ?? request?.method,
    redirect: options.redirect ?? request?.redirect,
    integrity: options.integrity ?? request?.integrity,
    referrer: options.referrer ?? request?.referrer,
    referrerPolicy: options.referrerPolicy ?? request?.referrerPolicy,
    headers: [...given],
    body: standIn(Form, body) as undici.BodyInit,
    duplex: "half",
  } satisfies undici.RequestInit

  const finish: Call["finish"] = (dispatched) => {
    const headers = Object.fromEntries(
      Object.entries(dispatched.headers as Record<string, string>)
        .map(([name, value]) => [name.toLowerCase(), value] as const)
        .filter(([name]) => !TELLTALE_HEADERS.includes(name) || given.has(name)),
    )
    if (!dispatched.body || !isStreamed(body)) return { ...dispatched, headers }
    if (body instanceof Blob) headers["content-length"] = String(body.size)
    return { ...dispatched, headers, body: Readable.from(chunksOf(body), { objectMode: false }) }
  }
  return { url, init, finish }
}

/** The signal that aborts a call of `fetch`. */
export const signalOf = (input: string | URL | Request, options?: RequestInit): AbortSignal | undefined =>
  options?.signal ?? (isRequest(input) ? input.signal : undefined)

/** `Response` takes none of these in its constructor, nor a status above 599. */
const describe = (
  response: Response,
  from: Pick<Response, "url" | "redirected" | "status" | "ok" | "type">,
): Response => {
  const { url, redirected, status, ok, type } = from
  const clone = (): Response => describe(Response.prototype.clone.call(response), response)
  for (const [name, value] of Object.entries({ url, redirected, status, ok, type, clone }))
    Object.defineProperty(response, name, { value, configurable: true })
  return response
}

/** A global `Response` that streams the same body, and fails with what `translate` makes of its errors. */
export const toGlobal = (response: undici.Response, translate: (error: unknown) => unknown): Response => {
  // Locked only when read: undici frees the connection of a response that is collected unread.
  let reader: ReadableStreamDefaultReader<Uint8Array> | undefined
  const source = (): ReadableStreamDefaultReader<Uint8Array> => (reader ??= response.body!.getReader())
  const body =
    response.body &&
    new ReadableStream<Uint8Array>(
      {
        pull: (controller) =>
          source()
            .read()
            .then(
              ({ done, value }) => (done ? controller.close() : controller.enqueue(value)),
              (error) => controller.error(translate(error)),
            ),
        cancel: (reason) => source().cancel(reason),
      },
      { highWaterMark: 0 },
    )
  const { status, statusText, headers } = response
  const init = {
    status: Math.min(599, Math.max(200, status)),
    statusText: /^[\t\x20-\x7e\x80-\xff]*$/.test(statusText) ? statusText : "",
    headers: [...headers],
  }
  return describe(new Response(body, init), response)
}
