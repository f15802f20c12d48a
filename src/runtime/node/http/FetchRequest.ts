/** The arguments of `fetch`, checked, and what is sent for them (Fetch §5.4 and §4.6). */
import * as Predicate from "effect/Predicate"
import { InputError } from "../../errors.ts"
import { reasonOf } from "../storage/Files.ts"
import { accepted } from "./ContentCoding.ts"
import type * as Exchange from "./Exchange.ts"
import { isRequest, toUrl } from "./FetchInput.ts"
import * as Referrer from "./Referrer.ts"
import { bodyIn } from "./RequestBody.ts"

/** A Blob can be read again for each request, and a stream only once. */
type Body = Uint8Array | Blob | AsyncIterable<Uint8Array>

export interface FetchRequest {
  readonly url: URL
  readonly method: string
  readonly headers: Headers
  readonly body: Body | undefined
  readonly redirect: NonNullable<RequestInit["redirect"]>
  readonly integrity: string
  readonly referrer: Referrer.Referrer
  /** How many redirects led here. */
  readonly redirects: number
  /** Whether one of them went to another origin. */
  readonly isCrossOrigin: boolean
}

/** Whether the body is used up by sending it. */
export const isStream = (body: unknown): body is AsyncIterable<Uint8Array> =>
  Predicate.hasProperty(body, Symbol.asyncIterator)

const methodOf = (given: string): string => {
  if (!/^[\w!#$%&'*+.^`|~-]+$/.test(given) || /^(CONNECT|TRACE|TRACK)$/i.test(given))
    throw new TypeError(`${JSON.stringify(given)} is not a method that fetch can send`)
  return /^(DELETE|GET|HEAD|OPTIONS|POST|PUT)$/i.test(given) ? given.toUpperCase() : given
}

/** Another library's FormData is told by its tag. */
const isForm = (body: unknown): body is FormData =>
  Object.prototype.toString.call(body) === "[object FormData]"

/** A body as it is sent, with the media type that it implies (§5.2). */
export const extract = async (body: unknown): Promise<readonly [Body, type: string | null]> => {
  if (body instanceof Blob) return [body, body.type]
  // This throws for a stream that has been read, which would otherwise be sent as an empty body.
  if (body instanceof ReadableStream) new Response(body)
  if (isStream(body)) return [body, null]
  const isBytes = body instanceof ArrayBuffer || ArrayBuffer.isView(body)
  const form = new FormData()
  if (isForm(body)) for (const [name, value] of body) form.append(name, value)
  const whole = new Response(isForm(body) ? form : (body as string))
  const type = whole.headers.get("content-type") ?? (isBytes ? null : "text/plain;charset=UTF-8")
  return [new Uint8Array(await whole.arrayBuffer()), type]
}

/** Throws a TypeError for what the standard refuses. */
export const read = async (input: string | URL | Request, options: RequestInit): Promise<FetchRequest> => {
  const request = isRequest(input) ? input : undefined
  const url = toUrl(request?.url ?? String(input))
  const method = methodOf(String(options.method ?? request?.method ?? "GET"))
  const headers = new Headers(options.headers ?? request?.headers)
  const redirect = options.redirect ?? request?.redirect ?? "follow"
  if (!["follow", "error", "manual"].includes(redirect))
    throw new TypeError('redirect must be "follow", "error" or "manual"')
  const referrer = Referrer.read(
    options.referrer ?? request?.referrer,
    options.referrerPolicy ?? request?.referrerPolicy,
  )

  const given = options.body ?? (request && (await bodyIn(request)))
  const [body, type] = given === undefined || given === null ? [] : await extract(given)
  if (body && (method === "GET" || method === "HEAD")) throw new TypeError(`a ${method} cannot have a body`)
  if (type && !headers.has("content-type")) headers.set("content-type", type)
  const integrity = options.integrity ?? request?.integrity ?? ""
  return { url, method, headers, body, redirect, integrity, referrer, redirects: 0, isCrossOrigin: false }
}

/** The chunks of a body that is not in memory. */
export async function* chunksOf(body: Blob | AsyncIterable<Uint8Array>): AsyncIterable<Uint8Array> {
  try {
    yield* body instanceof Blob ? body.stream() : body
  } catch (cause) {
    throw new InputError({ message: `Could not read the request's body: ${reasonOf(cause)}.`, cause })
  }
}

const CONDITIONS = ["if-match", "if-modified-since", "if-none-match", "if-range", "if-unmodified-since"]

/** It adds no header that names the runtime or sets it apart, such as `User-Agent` and `Accept-Language`. */
export const toExchange = ({
  url,
  method,
  headers: given,
  body,
  referrer,
}: FetchRequest): Exchange.Request => {
  const headers = new Map([["host", url.host], ...[...given].filter(([name]) => name !== "host")])
  const add = (name: string, value: string | undefined): unknown =>
    value === undefined || headers.has(name) || headers.set(name, value)
  add("accept", "*/*")
  add("referer", Referrer.headerFor(referrer, url))
  if (CONDITIONS.some((name) => headers.has(name))) {
    add("pragma", "no-cache")
    add("cache-control", "no-cache")
  }
  add("accept-encoding", headers.has("range") ? "identity" : accepted(url.protocol === "https:"))
  if (body instanceof Blob) headers.set("content-length", String(body.size))
  if (!body && (method === "POST" || method === "PUT")) add("content-length", "0")
  return {
    method,
    // `search` would drop a question mark with nothing after it.
    path: url.href.slice(url.origin.length).split("#")[0]!,
    headers: [...headers],
    body: body === undefined || body instanceof Uint8Array ? body : chunksOf(body),
  }
}
