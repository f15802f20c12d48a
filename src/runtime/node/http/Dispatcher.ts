/** An undici Dispatcher over our pools. */
import { hasProperty } from "effect/Predicate"
import * as querystring from "node:querystring"
import { PassThrough, Readable, type Stream } from "node:stream"
import * as undici from "undici/index.js"
import * as Address from "../../../spec/Address.ts"
import type { Connector } from "../../io/Connector.ts"
import { whenDrained } from "../net/Draining.ts"
import type { Owner } from "../net/TorSocket.ts"
import type * as Exchange from "./Exchange.ts"
import { chunksOf, extract } from "./FetchRequest.ts"
import * as Handlers from "./Handlers.ts"
import { toTorError } from "./HttpErrors.ts"
import * as Pools from "./Pools.ts"

type Options = undici.Dispatcher.DispatchOptions & { readonly servername?: string | null }

/** undici takes an object, pairs, or a list of name, value, name, value; and a list for any value. */
const headersOf = (given: Options["headers"]): Array<Exchange.Header> => {
  const pairs = Array.isArray(given)
    ? given.flatMap((name, index) => (index % 2 === 0 ? [[name, given[index + 1]] as const] : []))
    : given && Symbol.iterator in given
      ? [...given]
      : Object.entries(given ?? {})
  return pairs.flatMap(([name, values = []]) => [values].flat().map((value) => [name, value ?? ""] as const))
}

const valueOf = (headers: ReadonlyArray<Exchange.Header>, wanted: string): string | undefined =>
  headers.find(([name]) => name.toLowerCase() === wanted)?.[1]

const tagOf = (value: unknown): string => Object.prototype.toString.call(value).slice(8, -1)

/** Its error is heard when it is read, which may be long after. The oldest streams can only be piped. */
const streamOf = (given: Stream): Readable => {
  if (given instanceof Readable) return given.on("error", () => {})
  const through = new PassThrough().on("error", () => {})
  return given.on("error", (error: Error) => through.destroy(error)).pipe(through)
}

/** Headers that the body implies are added. Only a form has to be waited for. */
const bodyOf = (given: unknown, headers: Array<Exchange.Header>): Exchange.Body | Promise<Exchange.Body> => {
  const imply = (name: string, value: string | null): unknown =>
    value && !valueOf(headers, name) && headers.push([name, value])
  if (given === undefined || given === null) return undefined
  if (typeof given === "string") return Buffer.from(given)
  if (given instanceof ArrayBuffer) return new Uint8Array(given)
  if (ArrayBuffer.isView(given)) return new Uint8Array(given.buffer, given.byteOffset, given.byteLength)
  if (hasProperty(given, "pipe") && hasProperty(given, "on")) return streamOf(given as Stream)
  if (tagOf(given) === "FormData")
    return extract(given).then(([bytes, type]) => (imply("content-type", type), bytes as Uint8Array))
  if (tagOf(given) === "Blob" || tagOf(given) === "File") {
    const blob = given as Blob
    imply("content-type", blob.type)
    imply("content-length", String(blob.size))
    return chunksOf(blob.stream())
  }
  if (!hasProperty(given, Symbol.asyncIterator) && !hasProperty(given, Symbol.iterator))
    throw new undici.errors.InvalidArgumentError("A body must be text, bytes, a stream or an iterable.")
  return streamOf(Readable.from(given as Iterable<Uint8Array>, { objectMode: false }))
}

/** As in undici, the certificate must be for the `Host` that the request names. */
const servernameOf = ({ servername }: Options, host: string): string | undefined => {
  const name = servername || host.replace(/:\d*$/, "").replace(/\.$/, "")
  return Address.normalize(name.replace(/^\[|\]$/g, "")) ? undefined : name
}

/** undici's `fetch` and `request` keep a response's body in these members, and an error destroys it unread. */
const errorAfterBody =
  (given: { body?: unknown; res?: unknown }, fail: (error: Error) => void) =>
  (error: Error): void => {
    const body = "res" in given ? given.res : given.body
    // What the caller did itself, such as an abort, is told at once.
    if (body instanceof Readable && toTorError(error)._tag !== "InputError")
      whenDrained(body, () => fail(error))
    else fail(error)
  }

export const make = (
  by: Owner,
  connector: Connector,
  { label, ...settings }: Omit<Pools.Target, "origin"> & Pick<Exchange.Request, "label">,
): undici.Dispatcher => {
  const pools = Pools.make(by, connector, settings.tls)
  let accepted: Promise<unknown> = Promise.resolve()

  const send = async (options: Options, handler: Exchange.Handler): Promise<void> => {
    const url = new URL(options.origin!)
    if (url.protocol !== "http:" && url.protocol !== "https:")
      throw new undici.errors.InvalidArgumentError("The origin must begin with http: or https:.")
    const headers = headersOf(options.headers)
    const host = valueOf(headers, "host")
    if (host === undefined) headers.unshift(["host", url.host])
    const query = querystring.stringify(options.query as querystring.ParsedUrlQueryInput | undefined)
    const path = query ? `${options.path}${options.path.includes("?") ? "&" : "?"}${query}` : options.path
    const coming = bodyOf(options.body, headers)
    // Without a wait, so that a request made before a new identity does not join those made after it.
    const body = coming instanceof Promise ? await coming : coming
    const servername = settings.tls.servername ?? servernameOf(options, host ?? url.host)
    const request = { ...options, query: undefined, path, headers, body, label }
    pools.send({ ...settings, origin: url.origin, tls: { servername } }, request, handler)
  }

  const close = (): Promise<void> => accepted.then(pools.close)
  return Object.assign(new undici.Dispatcher(), {
    dispatch: (options: Options, given: undici.Dispatcher.DispatchHandler) => {
      const handler = Handlers.adapt(given)
      const onError = errorAfterBody(given as object, handler.onError)
      accepted = Promise.all([accepted, send(options, { ...handler, onError }).catch(onError)]).then(() => {})
      return true
    },
    close,
    destroy: close,
  })
}
