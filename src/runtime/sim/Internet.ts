/** The `Network` in memory: who has which address, who listens, and a stand-in for TLS. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type { Suite } from "../../protocol/crypto/Suite.ts"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import { InputError, SocketError, type SocketFailure } from "../errors.ts"
import type { Handler, NetworkService, Socket, SocketAddress, TlsSocket } from "../services/Network.ts"
import { Site } from "./Site.ts"
import * as Wire from "./Wire.ts"

/** When Linux stops sending SYNs. */
const DIAL_GIVES_UP = 127_000
const EPHEMERAL = { first: 32768, count: 28000 }

/** What both ends of a TLS connection know. Nothing is encrypted, since nobody is on the wire. */
type Tls = Pick<TlsSocket, "certificate" | "exportKey">

interface Listener {
  readonly address: string
  readonly certificate: Uint8Array | undefined
  readonly accept: (plug: Wire.Plug, socket: TlsSocket) => void
}

interface Place {
  readonly site: Site
  readonly listeners: Map<number, Array<Listener>>
  /** Runs before a dial looks for a listener. */
  readonly boot: Effect.Effect<void>
  nextPort: number
}

export interface Internet {
  /** Adds a machine. Throws if an address is taken. `boot` lets it start listening at the first dial. */
  readonly add: (name: string, addresses: ReadonlyArray<string>, boot?: Effect.Effect<void>) => Site
  readonly find: (address: string) => Site | undefined
  /** The network as a machine sees it. Loopback is its own. */
  readonly networkOf: (site: Site) => NetworkService
}

const isSix = (address: string): boolean => address.includes(":")

const covers = (listened: string, address: string): boolean =>
  listened === address || listened === "::" || (listened === "0.0.0.0" && !isSix(address))

const failure = (doing: string, at: Address.Endpoint, reason: SocketFailure, why: string): SocketError =>
  new SocketError({ reason, message: `Could not ${doing} ${Address.format(at)}: ${why}.` })

export const make = (medium: Wire.Medium, suite: Suite): Internet => {
  const byAddress = new Map<string, Place>()
  const placeOf = (site: Site): Place => byAddress.get(site.addresses[0]!)!
  const wait = (duration: number): Effect.Effect<void> => medium.timeline.sleep(duration, "caused")

  const freePort = (place: Place): number => {
    for (;;) {
      const port = EPHEMERAL.first + (place.nextPort++ % EPHEMERAL.count)
      if (!place.listeners.has(port)) return port
    }
  }

  const session = (certificate: Uint8Array | undefined): Tls => {
    const secret = medium.rng(32)
    return {
      certificate: certificate ?? Bytes.empty,
      exportKey: (label, context, length) =>
        suite.shake256(length, secret, suite.sha256(Bytes.fromUtf8(label)), context),
    }
  }

  /** Waits while either machine is stalled. */
  const unstalled = (a: Site, b: Site): Effect.Effect<void> =>
    Effect.suspend(() => {
      const site = Wire.stalling(a, b)
      if (!site) return Effect.void
      return Effect.async((resume) => {
        const look = (): void => resume(unstalled(a, b))
        // The stall can have ended, if the fiber was preempted.
        if (!site.faults.stalled) return look()
        site.watchers.add(look)
        return Effect.sync(() => site.watchers.delete(look))
      })
    })

  const dial = (
    from: Site,
    to: SocketAddress,
    tls: boolean,
  ): Effect.Effect<TlsSocket, SocketError, Scope.Scope> =>
    Effect.gen(function* () {
      if ("path" in to)
        return yield* new SocketError({ reason: "refused", message: "A simulation has no Unix sockets." })
      const fail = (reason: SocketFailure, why: string) => failure("connect to", to, reason, why)
      const address = Address.normalize(to.address)
      if (!address) return yield* fail("denied", "give an IP address, not a name")
      from.noteDial(to)
      const isLocal = Address.isLoopback(address)
      const own = isLocal ? address : from.addresses.find((mine) => isSix(mine) === isSix(address))
      const place = isLocal ? placeOf(from) : byAddress.get(address)
      if (!own || from.faults.down) return yield* fail("unreachable", "the network is unreachable")
      if (!place)
        return yield* Effect.zipRight(
          wait(2 * medium.latency),
          fail("unreachable", "the host is unreachable"),
        )

      const { site } = place
      const timedOut = Effect.delay(
        Effect.suspend(() => fail("timeout", "the connection timed out")),
        DIAL_GIVES_UP,
      )
      // TCP's round trip, and that of TLS 1.3.
      const handshake = wait((tls ? 4 : 2) * Wire.delay(medium, from, site))
      yield* handshake
      while (Wire.stalling(from, site))
        yield* Effect.zipRight(
          Effect.raceFirst(Effect.interruptible(unstalled(from, site)), Effect.interruptible(timedOut)),
          handshake,
        )
      if (site !== from && (from.silent || site.silent || from.blocks(site) || site.blocks(from)))
        return yield* timedOut
      if (!site.faults.down) yield* place.boot
      const listener = place.listeners.get(to.port)?.find((one) => covers(one.address, address))
      if (!listener || site.faults.down) return yield* fail("refused", "nothing is listening there")
      if (tls && !listener.certificate) return yield* fail("tls", "TLS failed")

      const open = Effect.sync(() => {
        const [near, far] = Wire.connect(medium, from, site)
        const shared = session(listener.certificate)
        const remote = { address: own, port: freePort(placeOf(from)) }
        if (listener.certificate && !tls) far.abort()
        else listener.accept(far, { ...far.connection, ...shared, remote })
        return { near, socket: { ...near.connection, ...shared, remote: { address, port: to.port } } }
      })
      return (yield* Effect.acquireRelease(open, ({ near }) => Effect.sync(near.close))).socket
    })

  const listen = (
    site: Site,
    at: Address.Endpoint,
    certificate: Uint8Array | undefined,
    handler: Handler<TlsSocket>,
  ): Effect.Effect<Address.Endpoint, SocketError, Scope.Scope> =>
    Effect.gen(function* () {
      const place = placeOf(site)
      const address = Address.normalize(at.address) ?? ""
      if (!Address.isLoopback(address) && !site.addresses.some((own) => covers(address, own)))
        return yield* failure("listen on", at, "denied", "the address is not one of this machine's")
      const port = at.port || freePort(place)
      const others = (): Array<Listener> => place.listeners.get(port) ?? []
      if (others().some((other) => covers(other.address, address) || covers(address, other.address)))
        return yield* failure("listen on", at, "inUse", "the port is in use, so choose another")

      const run = yield* FiberSet.makeRuntime<never>()
      const plugs = new Set<Wire.Plug>()
      const listener: Listener = {
        address,
        certificate,
        accept: (plug, socket) => {
          plugs.add(plug)
          const served = Effect.interruptible(Effect.scoped(handler(socket)))
          run(Effect.tapDefect(served, Effect.logError)).addObserver(() => (plugs.delete(plug), plug.close()))
        },
      }
      yield* Effect.acquireRelease(
        Effect.sync(() => place.listeners.set(port, [...others(), listener])),
        () =>
          Effect.sync(() => {
            const left = others().filter((other) => other !== listener)
            if (left.length > 0) place.listeners.set(port, left)
            else place.listeners.delete(port)
            // A peer must not take the shutdown for a clean end.
            for (const plug of plugs) plug.abort()
          }),
      )
      return { address: at.address, port }
    })

  return {
    add: (name, addresses, boot = Effect.void) => {
      const taken = addresses.find((address) => byAddress.has(address))
      if (taken) throw new InputError({ message: `Two machines have the address ${taken}.` })
      const place = {
        site: new Site(medium.timeline, name, addresses),
        listeners: new Map(),
        boot,
        nextPort: 0,
      }
      for (const address of addresses) byAddress.set(address, place)
      return place.site
    },
    find: (address) => byAddress.get(address)?.site,
    networkOf: (site) => ({
      dial: (to): Effect.Effect<Socket, SocketError, Scope.Scope> => dial(site, to, false),
      dialTls: (to, { before }) =>
        before
          ? failure("connect to", to, "denied", "a simulation has no pluggable transports")
          : dial(site, to, true),
      listen: (at, handler) => listen(site, at, undefined, handler),
      listenTls: (at, { certificate }, handler) => listen(site, at, certificate, handler),
    }),
  }
}
