import { ed25519, ED25519_TORSION_SUBGROUP } from "@noble/curves/ed25519.js"
import { base32nopad } from "@scure/base"
import * as Redacted from "effect/Redacted"
import { describe, expect, it } from "vitest"
import * as EstablishIntro from "../../../../src/protocol/onion/EstablishIntro.ts"
import * as Introduce2 from "../../../../src/protocol/onion/Introduce2.ts"
import * as Introduction from "../../../../src/protocol/onion/Introduction.ts"
import * as KeyText from "../../../../src/protocol/onion/KeyText.ts"
import * as OnionAddress from "../../../../src/protocol/onion/OnionAddress.ts"
import { forExtending } from "../../../../src/protocol/Target.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import * as Params from "../../../../src/spec/document/Params.ts"
import {
  agreementKey,
  blindedOf,
  flipped,
  left,
  namedRelay,
  pointOf,
  signingKey,
} from "../../../support/onion.ts"
import { MINUTE, problem, right, START } from "../../../support/relays.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("handshakes")
const { hostname, identity } = OnionAddress.fromIdentity(signingKey("service").publicKey)

describe("an onion address", () => {
  it.each([hostname.toUpperCase(), `${hostname}.`, `www.a.${hostname}`])("may be spelt %s", (name) => {
    expect(OnionAddress.isOnion(name)).toBe(true)
    expect(right(OnionAddress.parse(name))).toEqual({ hostname, identity })
  })

  const { Point } = ed25519
  const twin = Point.fromBytes(identity).add(Point.fromHex(ED25519_TORSION_SUBGROUP[1]!)).toBytes()
  const bytes = base32nopad.decode(OnionAddress.labelOf(hostname))

  it.each([
    [`${base32nopad.encode(flipped(bytes, 32))}.onion`, "invalidAddress", /checksum/],
    [`${base32nopad.encode(flipped(bytes, 34))}.onion`, "invalidAddress", /version 3/],
    [OnionAddress.fromIdentity(twin).hostname, "invalidAddress", /valid key/],
    [OnionAddress.fromIdentity(Point.ZERO.toBytes()).hostname, "invalidAddress", /valid key/],
    [hostname.slice(1), "invalidAddress", /56 characters/],
    [`${hostname}..`, "invalidAddress", /56 characters/],
    ["onion", "invalidAddress", /56 characters/],
    ["abcdefghij234567.onion", "retiredVersion", /version 2/],
  ])("is refused as %s, and still kept from resolvers", (name, reason, message) => {
    expect(left(OnionAddress.parse(name))).toEqual({ reason, message: expect.stringMatching(message) })
    expect(OnionAddress.isOnion(name)).toBe(true)
  })

  it("is not any name with the word in it", () => {
    expect(["onion.example", "redonion", `${hostname}.example`].filter(OnionAddress.isOnion)).toEqual([])
  })
})

describe("keys as text", () => {
  const secret = KeyText.formatClientKey(Redacted.value(agreementKey("alice").secret))

  it("refuses what is no key, without repeating it", () => {
    const blob = Redacted.value(KeyText.formatServiceKey(signingKey("service")))
    for (const text of [
      blob.slice(0, -8),
      blob.replace("ED25519-V3", "RSA1024"),
      `ED25519-V3:${"A".repeat(86)}==`,
    ])
      expect(left(KeyText.parseServiceKey(Redacted.make(text))).message).not.toContain(text.slice(20, 40))
    expect(left(KeyText.parsePrivateKey(suite, Redacted.make(secret.slice(1)))).message).toMatch(
      /52 characters/,
    )
  })

  it("refuses a client's key that would let anyone in", () => {
    expect(problem(KeyText.parsePublicKey(suite, "A".repeat(52)))).toMatch(/degenerate/)
  })

  it("reads a .auth_private line", () => {
    const read = right(KeyText.parseCredential(`${hostname.slice(0, 56)}:descriptor:x25519:${secret}`))
    expect([read.address, Redacted.value(read.key)]).toEqual([hostname, secret])
    expect(problem(KeyText.parseCredential(`descriptor:x25519:${secret}`))).toMatch(/ADDRESS:/)
    expect(problem(KeyText.parseCredential(`nowhere:descriptor:x25519:${secret}`))).toMatch(
      /^the onion address/,
    )
  })
})

describe("ESTABLISH_INTRO", () => {
  const [auth, nonce] = [signingKey("auth"), rng(20)]
  const body = EstablishIntro.build(suite, auth, nonce)
  const verify = (bytes: Uint8Array, on = nonce) => EstablishIntro.verify(suite, bytes, on, Params.defaults)

  it("claims a key", () => {
    expect(right(verify(body))).toEqual({ authKey: auth.publicKey, limit: undefined })
  })

  it("is refused on another circuit, unsigned, with an old kind of key, or with bytes added", () => {
    expect(problem(verify(body, rng(20)))).toMatch(/another circuit/)
    expect(problem(verify(flipped(body, -40)))).toMatch(/bad signature/)
    expect(problem(verify(Bytes.concat([Uint8Array.of(1), body.subarray(1)])))).toMatch(/expected 2/)
    expect(problem(verify(Bytes.concat([body, Uint8Array.of(0)])))).toMatch(/too many/)
  })

  it("sets a limit, which wins over the consensus's", () => {
    const params = Params.resolve({ HiddenServiceEnableIntroDoSDefense: 1 })
    const limit = (perSecond: number, burst: number) =>
      right(
        EstablishIntro.verify(
          suite,
          EstablishIntro.build(suite, auth, nonce, { perSecond, burst }),
          nonce,
          params,
        ),
      ).limit
    expect([limit(2, 5), limit(0, 5), limit(5, 2)]).toEqual([
      { perSecond: 2, burst: 5 },
      undefined,
      undefined,
    ])
    expect(right(EstablishIntro.verify(suite, body, nonce, params)).limit).toEqual({
      perSecond: 25,
      burst: 200,
    })
    const low = { ...params, HiddenServiceEnableIntroDoSBurstPerSec: 10 }
    expect(right(EstablishIntro.verify(suite, body, nonce, low)).limit).toEqual({ perSecond: 25, burst: 10 })
  })
})

describe("an introduction", () => {
  const periods = [blindedOf("service", 1), blindedOf("service", 2)]
  const subcredentials = periods.map(({ subcredential }) => subcredential)
  const begin = ({ point = "a", subcredential = subcredentials[1]!, ...invitation }: any = {}) =>
    right(
      Introduction.begin(
        suite,
        rng,
        { ...pointOf(point), subcredential },
        {
          cookie: rng(20),
          rendezvousPoint: namedRelay(),
          congestionControl: false,
          ...invitation,
        },
      ),
    )
  const gateOf = (
    point = "a",
    cookies: Introduce2.Cookies = new Map(),
    rate = { perSecond: 100, burst: 100 },
  ) => {
    const keys = { authKey: pointOf(point).authKey, encryption: agreementKey(`encryption ${point}`) }
    const { admit } = Introduce2.gate(suite, keys, rate, cookies)
    return (body: Uint8Array, now = START, testing = false) => admit({ body, now, testing, subcredentials })
  }

  it("is admitted for either period, and both ends get the same keys", () => {
    for (const subcredential of subcredentials) {
      const begun = begin({ subcredential })
      const { body, keyMaterial } = right(right(gateOf()(begun.request)).answer(rng))
      expect(Redacted.value(right(begun.finish(body.subarray(20))).keyMaterial)).toEqual(
        Redacted.value(keyMaterial),
      )
    }
  })

  it("is refused when changed, for another point, or made without the address", () => {
    const { request } = begin()
    for (const at of [60, 100, -1]) expect(problem(gateOf()(flipped(request, at)))).toMatch(/bad MAC/)
    expect(problem(gateOf("b")(request))).toMatch(/another key/)
    expect(problem(gateOf()(begin({ subcredential: rng(32) }).request))).toMatch(/bad MAC/)
    expect(problem(gateOf()(Bytes.copy(request).fill(0, 56, 88)))).toMatch(/degenerate/)
  })

  it("is refused when replayed, however much later", () => {
    const [admit, { request }] = [gateOf(), begin()]
    right(admit(request))
    expect(problem(admit(request, START + 600 * MINUTE))).toMatch(/replay/)
  })

  it("is not shut out by a damaged copy that comes first", () => {
    const [admit, { request }] = [gateOf(), begin()]
    left(admit(flipped(request, 100)))
    expect(problem(admit(request))).toBe("(no error)")
  })

  it("is refused with a cookie that came through another point", () => {
    const [cookies, cookie] = [new Map(), rng(20)]
    right(gateOf("a", cookies)(begin({ cookie }).request))
    expect(problem(gateOf("b", cookies)(begin({ cookie, point: "b" }).request))).toMatch(/cookie/)
    right(gateOf("a", cookies)(begin().request, START + 6 * MINUTE))
    expect(cookies.size).toBe(1)
  })

  it("is refused beyond the rate, until time has passed", () => {
    const admit = gateOf("a", new Map(), { perSecond: 1, burst: 2 })
    const admitted = [0, 0, 0, 500, 1000, 1000].map((after) => admit(begin().request, START + after)._tag)
    expect(admitted).toEqual(["Right", "Right", "Left", "Left", "Right", "Left"])
  })

  it("is refused with a rendezvous point that is private or half named", () => {
    const at = (rendezvousPoint: Introduction.NamedRelay, testing = false) =>
      problem(gateOf()(begin({ rendezvousPoint }).request, START, testing))
    const { linkSpecifiers, ntorKey } = namedRelay()
    expect(at(namedRelay("10.0.0.1"))).toMatch(/private/)
    expect(at(namedRelay("10.0.0.1"), true)).toBe("(no error)")
    expect(at({ ntorKey, linkSpecifiers: linkSpecifiers.slice(0, 1) })).toMatch(/RSA/)
    expect(at({ ntorKey, linkSpecifiers: linkSpecifiers.slice(1) })).toMatch(/IPv4/)
  })

  it("leads to an EXTEND2 with one IPv4 address and the identities, however the relay was named", () => {
    const { linkSpecifiers, ntorKey } = namedRelay()
    const [ipv4, rsa] = linkSpecifiers
    const ed25519 = { _tag: "Ed25519Identity", identity: pointOf("a").authKey } as const
    const ipv6 = { _tag: "Ipv6", address: "2a01:4f8::1", port: 9001 } as const
    const filler = { _tag: "Unknown", type: 99, body: new Uint8Array(200) } as const
    const sent = (...named) =>
      forExtending(right(Introduction.targetOf({ ntorKey, linkSpecifiers: named }, { testing: false })))
    expect(sent(ipv6, ed25519, filler, rsa, ipv4)).toEqual([ipv4, rsa, ed25519])
    expect(sent(ipv4, rsa, filler, filler, filler)).toEqual([ipv4, rsa])
  })

  it("is not passed on when too long or for a version 2 service", () => {
    const { request } = begin()
    expect(right(Introduction.addressee(Bytes.concat([request, new Uint8Array(180)])))).toEqual(
      pointOf("a").authKey,
    )
    expect(problem(Introduction.addressee(Bytes.concat([request, new Uint8Array(181)])))).toMatch(/490/)
    expect(problem(Introduction.addressee(flipped(request, 0)))).toMatch(/expected the bytes/)
  })

  it("can be answered only by the service, and only with a real key", () => {
    const begun = begin()
    const replyTo = (request: Uint8Array) => right(right(gateOf()(request)).answer(rng)).body.subarray(20)
    const reply = replyTo(begun.request)
    for (const forged of [flipped(reply, 3), flipped(reply, 40), replyTo(begin().request)])
      expect(problem(begun.finish(forged))).toMatch(/not answered by the service/)
    expect(problem(begun.finish(Bytes.copy(reply).fill(0, 0, 32)))).toMatch(/degenerate/)
    expect(problem(begun.finish(reply.subarray(0, 63)))).toMatch(/needs 32 bytes/)
  })
})
