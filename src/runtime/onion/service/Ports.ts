/** Where each port of an onion service leads. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { hasProperty, isPromiseLike, isRecord } from "effect/Predicate"
import * as Address from "../../../spec/Address.ts"
import { inRange, invalid } from "../../client/Options.ts"
import type { InputError } from "../../errors.ts"
import type { OnionHandler, ServeSite, Site } from "../../io/Visit.ts"
import type { SocketAddress } from "../../services/Network.ts"
import * as PortMistakes from "./PortMistakes.ts"

/** The ports as they are given. */
export type Given = Readonly<Record<number, OnionHandler | Site | SocketAddress | string>>

type Target = OnionHandler | SocketAddress

/** The ports, checked. */
export type Ports = ReadonlyMap<number, Target>

/** Reads where to forward, as torrc's HiddenServicePort has it. A bare port is on 127.0.0.1. */
export const parseTarget = (text: string): SocketAddress | undefined => {
  if (/^unix:./.test(text)) return { path: text.slice("unix:".length) }
  const endpoint = Address.parse(text.replace(/^(?:localhost:)?(?=\d+$)/, "127.0.0.1:"))
  return endpoint?.port === 0 ? undefined : endpoint
}

const textOf = (given: SocketAddress | string): string => {
  if (typeof given !== "object" || given === null) return String(given)
  return "path" in given ? `unix:${given.path}` : Address.format({ ...given, address: String(given.address) })
}

/** The types rule out a handler that gives no Effect, but JavaScript does not. */
const checked =
  (handler: OnionHandler): OnionHandler =>
  (connection, visit) =>
    Effect.try({
      try: (): unknown => handler(connection, visit),
      catch: (thrown) => PortMistakes.explained(visit, thrown),
    }).pipe(
      Effect.orDie,
      Effect.flatMap((result) => {
        if (Effect.isEffect(result)) return result as ReturnType<OnionHandler>
        // A visitor must not end the process by an unhandled rejection.
        if (isPromiseLike(result)) result.then(undefined, () => {})
        return Effect.die(PortMistakes.takenForRequest(visit, new TypeError("A handler gave no Effect")))
      }),
    )

const isSite = (given: unknown): given is Site => hasProperty(given, "fetch") || hasProperty(given, "http")

/** Completes "Port N ...". */
const problemOf = ({ fetch, http }: Partial<Record<"fetch" | "http", unknown>>): string | undefined => {
  if (fetch !== undefined && http !== undefined) return "takes http or fetch, not both"
  if (typeof http === "function") return undefined
  const given = fetch ?? http
  const correction =
    isRecord(given) && "fetch" in given ? "{ fetch: app.fetch }" : PortMistakes.correctionOf(given)
  if (correction) return `needs ${correction} for this app`
  if (hasProperty(given, "listen")) return "takes a server as it is, or with Effect in socketHandler(server)"
  return typeof fetch === "function" ? undefined : "needs a function in { http } or { fetch }"
}

const targetOf = (
  port: number,
  given: Given[number],
  serve: ((site: Site) => OnionHandler) | undefined,
): Either.Either<Target, InputError> => {
  const correction = PortMistakes.correctionOf(given)
  if (correction)
    return invalid(`Port ${port} is given an app that answers HTTP requests: write ${port}: ${correction}.`)
  if (typeof given === "function") return Either.right(checked(given))
  if (isSite(given)) {
    const problem = problemOf(given)
    if (problem) return invalid(`Port ${port} ${problem}.`)
    return serve
      ? Either.right(serve(given))
      : invalid(`Port ${port} needs an HTTP server: give the client layerHttp, from effect-tor/node.`)
  }
  if (hasProperty(given, "listen") && hasProperty(given, "emit"))
    return invalid(
      `Port ${port} is given a server: write ${port}: socketHandler(server), from effect-tor/node.`,
    )
  const target = parseTarget(textOf(given))
  return target
    ? Either.right(target)
    : invalid(
        `Port ${port} needs a handler, { http }, { fetch }, IP:PORT or unix:PATH. Host names are not looked up.`,
      )
}

/** Checks the ports of the service that has these addresses. */
export const resolve = (
  ports: Given | undefined,
  hostnames: Parameters<ServeSite>[1],
  serveSite: ServeSite | undefined,
): Either.Either<Ports, InputError> =>
  Either.gen(function* () {
    const serve = serveSite && ((site: Site) => serveSite(site, hostnames))
    const resolved = new Map<number, Target>()
    for (const [name, given] of Object.entries(ports ?? {})) {
      const port = yield* inRange("An onion service's port", Number(name), 1, 65535)
      resolved.set(port, yield* targetOf(port, given, serve))
    }
    return resolved.size > 0 ? resolved : yield* invalid("An onion service needs at least one port.")
  })
