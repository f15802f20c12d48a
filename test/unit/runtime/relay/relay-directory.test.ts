import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import { describe, expect, it } from "vitest"
import * as ConsensusDiffs from "../../../../src/protocol/document/ConsensusDiffs.ts"
import * as ServerDescriptors from "../../../../src/protocol/document/ServerDescriptors.ts"
import * as DirectoryServer from "../../../../src/protocol/relay/DirectoryServer.ts"
import * as DirectoryHttp from "../../../../src/runtime/directory/DirectoryHttp.ts"
import * as Membership from "../../../../src/runtime/relay/Membership.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import * as Protocols from "../../../../src/spec/document/Protocols.ts"
import { publicNetwork } from "../../../../src/spec/PublicNetwork.ts"
import * as Bench from "../../../support/relay-bench.ts"
import { suite } from "../../../support/suites.ts"

const { cacheOf, HOUR, run, THIS_HOUR } = Bench
const CONSENSUS = "/tor/status-vote/current/consensus-microdesc"
const text = Bytes.fromUtf8

/** Six consensuses an hour apart, each with one microdescriptor. */
const history = [5, 4, 3, 2, 1, 0].reduce<Array<ReturnType<typeof cacheOf>>>((caches, age) => {
  const more = {
    microdescriptors: [{ digest: `m/+${age}`, bytes: text(`<${age}>`) }],
    descriptors: [{ fingerprint: "AA", digest: "BB", bytes: text("<other>") }],
  }
  return [cacheOf({ validAfter: THIS_HOUR - age * HOUR }, caches[0], more), ...caches]
}, [])
const cache = history[0]!
const certificate = cache.certificates[0]!

const get = (path: string, headers = {}, holdings: Partial<DirectoryServer.Holdings> = {}) => {
  const own = () => ({ fingerprint: "CC", digest: "DD", bytes: text("<own>") })
  const request = { method: "GET", path, headers, body: Bytes.empty }
  const { body, status } = DirectoryServer.answer(request, { cache, own, now: THIS_HOUR, ...holdings })
  return body ?? status
}
const since = (time: number) => ({ "if-modified-since": new Date(time).toUTCString() })

describe("a directory cache", () => {
  it("serves the consensus if over half of the named authorities signed it", () => {
    const prefix = certificate.identity.slice(0, 6).toLowerCase()
    expect(get(CONSENSUS)).toBe(cache.consensus.bytes)
    expect(get(`${CONSENSUS}/${prefix}`)).toBe(cache.consensus.bytes)
    expect(get(`${CONSENSUS}/${prefix}+000000`)).toBe(404)
  })

  it("answers If-Modified-Since", () => {
    expect(get(CONSENSUS, since(THIS_HOUR))).toBe(304)
    expect(get(CONSENSUS, since(THIS_HOUR - 1000))).toBe(cache.consensus.bytes)
    expect(get(CONSENSUS, { "if-modified-since": "never" })).toBe(cache.consensus.bytes)
    expect(get("/tor/keys/all", since(certificate.published + 1000))).toBe(304)
  })

  it("serves no consensus that it lacks, or that expired over a day ago", () => {
    expect(get(CONSENSUS, {}, { cache: undefined })).toBe(404)
    expect(get(CONSENSUS, {}, { now: THIS_HOUR + 28 * HOUR })).toBe(404)
    expect(get("/tor/status-vote/current/consensus")).toBe(404)
  })

  it("serves diffs from the four consensuses before", () => {
    for (const { consensus, digest } of history.slice(1, 5)) {
      const diff = get(CONSENSUS, { "x-or-diff-from-consensus": `00, ${digest.toLowerCase()}` }) as Uint8Array
      expect(ConsensusDiffs.apply(suite, consensus.bytes, diff)).toEqual(Either.right(cache.consensus.bytes))
      expect(get(`${CONSENSUS}/diff/${digest}/${certificate.identity}`)).toBe(diff)
    }
    expect(get(CONSENSUS, { "x-or-diff-from-consensus": history[5]!.digest })).toBe(cache.consensus.bytes)
    expect(get(`${CONSENSUS}/diff/${history[5]!.digest}`)).toBe(404)
  })

  it("serves certificates by each of their names", () => {
    const { bytes, identity, signingKeyDigest } = certificate
    for (const name of [
      "all",
      `fp/00+${identity}`,
      `sk/${signingKeyDigest}`,
      `fp-sk/${identity}-${signingKeyDigest}`,
    ])
      expect(get(`/tor/keys/${name}`)).toEqual(bytes)
    expect(get(`/tor/keys/fp-sk/${identity}-${identity}`)).toBe(404)
  })

  it("serves the microdescriptors of this consensus and the last, each once", () => {
    expect(get("/tor/micro/d/m/+0-m/+1-m/+2-m/+0")).toEqual(text("<0><1>"))
    expect(get("/tor/micro/d/m/+2")).toBe(404)
  })

  it("serves server descriptors, its own among them", () => {
    expect(get("/tor/server/authority", {}, { cache: undefined })).toEqual(text("<own>"))
    expect(get("/tor/server/fp/cc+aa+ee")).toEqual(text("<own><other>"))
    expect(get("/tor/server/d/BB")).toEqual(text("<other>"))
    expect(get("/tor/server/all")).toEqual(text("<other>"))
  })

  it("is served over BEGIN_DIR, and takes no upload", () =>
    run(
      Effect.gen(function* () {
        const relay = yield* Bench.startRelay("a", { directory: () => cache })
        const circuit = yield* (yield* Bench.makeClient).build([relay])
        expect((yield* Bench.ask(circuit, { path: `${CONSENSUS}.z` })).body).toEqual(cache.consensus.bytes)
        const { body } = yield* Bench.ask(circuit, { path: "/tor/server/authority" })
        expect((yield* ServerDescriptors.verify(suite, body, Date.now())).fingerprint).toBe(relay.fingerprint)
        expect((yield* Bench.ask(circuit, { method: "POST", path: "/tor/", body })).status).toBe(400)
      }),
    ))
})

describe("a relay and its authority", () => {
  /** Joins a network whose one authority gives these answers to uploads, and serves these consensuses in turn. */
  const join = (verdicts: Array<DirectoryHttp.Answer>, caches: Array<typeof cache>, nickname = "member") =>
    Effect.gen(function* () {
      const served = caches.map(({ consensus }) => consensus.bytes)
      const { port } = yield* Bench.listen((socket) =>
        DirectoryHttp.respond(socket, ({ method, path }) =>
          Effect.sync(() => {
            if (method === "POST") return verdicts.shift() ?? { status: 200 }
            const body = path.startsWith(CONSENSUS) ? served.shift() : certificate.bytes
            return { status: body ? 200 : 404, body }
          }),
        ).pipe(Effect.ignore),
      )
      const endpoints = [{ address: "127.0.0.1", port: 0 }]
      const authority = {
        nickname: "a",
        fingerprint: "",
        v3Identity: certificate.identity,
        endpoints,
        dirPort: port,
      }
      const network = { testing: true, fallbacks: [], authorities: [authority] }
      return yield* Membership.join(network, { keys: Bench.keysOf("a"), nickname, endpoints })
    }).pipe(Logger.withMinimumLogLevel(LogLevel.None))

  it("serves no consensus whose signature fails, and asks again", () =>
    run(
      Effect.gen(function* () {
        const altered = Bytes.toUtf8(cache.consensus.bytes).replace(
          "consensus-method 35",
          "consensus-method 34",
        )
        const forged = { ...cache, consensus: { ...cache.consensus, bytes: text(altered) } }
        const member = yield* join([], [forged, history[1]!])
        yield* Bench.until(() => member.directory() !== undefined)
        expect(member.directory()!.digest).toBe(history[1]!.digest)
      }),
    ))

  it("stops with the authority's reason if it is refused, but not if the authority is busy", () =>
    run(
      Effect.gen(function* () {
        const member = yield* join(
          [{ status: 503 }, { status: 400, reason: "Fingerprint is marked rejected" }],
          [],
        )
        expect((yield* Effect.flip(member.ready)).message).toContain("Fingerprint is marked rejected")
      }),
    ))

  it("stops if the network requires a protocol that it lacks", () =>
    run(
      Effect.gen(function* () {
        const member = yield* join([], [cacheOf({ requiredRelayProtocols: Protocols.of("Relay=2-9") })])
        expect((yield* Effect.flip(member.failed)).message).toContain("Relay=7-9")
      }),
    ))

  it("does not start without a valid descriptor", async () =>
    expect((await run(Effect.flip(join([], [], "no nickname"))))._tag).toBe("InputError"))

  it("takes no network that has a public authority", () => {
    const network = publicNetwork()
    const known = network.authorities[0]!
    const other = {
      ...known,
      fingerprint: "",
      v3Identity: "",
      endpoints: [{ address: "127.0.0.1", port: 1 }],
    }
    const isTaken = (authority: typeof known) =>
      Either.isRight(Membership.ensurePrivate({ ...network, authorities: [other, authority] }))
    expect(isTaken(other)).toBe(true)
    for (const key of ["fingerprint", "v3Identity", "endpoints"] as const)
      expect(isTaken({ ...other, [key]: known[key] })).toBe(false)
  })
})
