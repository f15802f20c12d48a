/** An undici Dispatcher over our pools. */
import * as querystring from "node:querystring"
import { Readable } from "node:stream"
import * as undici from "undici/index.js"
import * as Address from "../../../spec/Address.ts"
import type { Connector } from "../../Connector.ts"
import { whenDrained } from "../Draining.ts"
import { toTorError } from "../HttpErrors.ts"
import type { Owner } from "../TorSocket.ts"
import type * as Exchange from "./Exchange.ts"
import { chunksOf, extract } from "./FetchRequest.ts"
import * as Handlers from "./Handlers.ts"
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

/** Only a form has to be waited for. Headers that the body implies are added. */
const bodyOf = async (given: unknown, headers: Array<Exchange.Header>): Promise<Exchange.Body> => {
  if (given === undefined || given === null) return undefined
  if (typeof given === "string") return Buffer.from(given)
  if (given instanceof Uint8Array) return given
  const tag = Object.prototype.toString.call(given)
  if (Symbol.iterator in Object(given) && tag !== "[object FormData]" && !ArrayBuffer.isView(given))
    return Readable.from(given as Iterable<Uint8Array>, { objectMode: false })
  const [body, type] = await extract(given)
  if (type && !valueOf(headers, "content-type")) headers.push(["content-type", type])
  if (!(body instanceof Blob)) return body
  if (!valueOf(headers, "content-length")) headers.push(["content-length", String(body.size)])
  return chunksOf(body)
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
    const body = await bodyOf(options.body, headers)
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
