import * as Either from "effect/Either"
import * as fc from "fast-check"
import { expect, it } from "vitest"
import * as Ed25519 from "../../src/protocol/crypto/Ed25519.ts"
import { nobleSuite } from "../../src/protocol/crypto/NobleSuite.ts"
import * as Blinding from "../../src/protocol/onion/Blinding.ts"
import * as Descriptors from "../../src/protocol/onion/Descriptors.ts"
import * as EstablishIntro from "../../src/protocol/onion/EstablishIntro.ts"
import * as Introduction from "../../src/protocol/onion/Introduction.ts"
import * as KeyText from "../../src/protocol/onion/KeyText.ts"
import * as OnionAddress from "../../src/protocol/onion/OnionAddress.ts"
import * as Period from "../../src/protocol/onion/Period.ts"
import * as Rng from "../../src/protocol/Rng.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as Params from "../../src/spec/document/Params.ts"
import { agreementKey, blindedOf, namedRelay, pointOf, signingKey, timingAt } from "../support/onion.ts"
import { bytes, check, mutated } from "../support/property.ts"
import { DAY, HOUR, right, START } from "../support/relays.ts"
import { rngOf, suite } from "../support/suites.ts"

const rng = rngOf("onion properties")
const blinded = blindedOf("service")
const changed = (valid: Uint8Array) =>
  mutated(fc.constant(valid)).filter((other) => !Bytes.equal(other, valid))

it("an identity survives its address and its blob, and both ends blind it alike", () =>
  check(
    fc.property(bytes(32), fc.nat(), fc.integer({ min: 1, max: 14_400 }), (seed, number, minutes) => {
      const key = right(KeyText.parseServiceKey(KeyText.formatServiceKey(Ed25519.fromSeed(seed))))
      const { identity } = right(OnionAddress.parse(OnionAddress.fromIdentity(key.publicKey).hostname))
      expect(identity).toEqual(Ed25519.fromSeed(seed).publicKey)
      const period = { number, minutes }
      expect(Blinding.blindSecret(suite, key, period)).toMatchObject(Blinding.blind(suite, identity, period))
    }),
    20,
  ))

it("a client whose consensus is up to twelve hours from the service's looks where it publishes", () => {
  const valueOf = (day: number) => ({ reveals: 9, value: suite.sha256(Bytes.fromUint64(day)) })
  const periodsAt = (time: number) => {
    const day = Math.floor(time / DAY)
    return Period.of(
      suite,
      timingAt(time, { sharedRandPrevious: valueOf(day - 1), sharedRandCurrent: valueOf(day) }),
    )
  }
  check(
    fc.property(fc.nat(1000), fc.integer({ min: -12, max: 12 }), (hour, apart) => {
      const time = START + hour * HOUR
      expect(periodsAt(time).published).toContainEqual(periodsAt(time + apart * HOUR).current)
    }),
    500,
  )
})

it("a descriptor that one suite builds, the other opens", () => {
  const clients = Array.from({ length: 33 }, (_, n) => agreementKey(`client ${n}`))
  const points = Array.from({ length: 20 }, (_, n) => pointOf(`${n}`))
  check(
    fc.property(
      bytes(32),
      fc.subarray(points),
      fc.option(fc.subarray(clients, { minLength: 1 })),
      fc.bigUintN(64),
      (seed, introductionPoints, authorized, revision) => {
        const content = { introductionPoints, revision, sendmeIncrement: 31 }
        const draft = { ...content, authorizedClients: authorized?.map(({ publicKey }) => publicKey) }
        const built = Descriptors.build(suite, Rng.seeded(seed), blinded, draft, START)
        const verified = right(Descriptors.verify(nobleSuite, built, START, Params.defaults))
        expect(
          right(Descriptors.open(nobleSuite, verified, blinded, START, authorized?.at(-1))),
        ).toMatchObject(content)
      },
    ),
    8,
  )
})

it("no change to a descriptor alters what it is taken to say", () => {
  const draft = {
    introductionPoints: [],
    revision: 1n,
    sendmeIncrement: undefined,
    authorizedClients: undefined,
  }
  const built = Descriptors.build(suite, rng, blinded, draft, START)
  const verify = (input: Uint8Array) => Descriptors.verify(suite, input, START, Params.defaults)
  const original = right(verify(built))
  check(
    fc.property(
      changed(built),
      (other) => void expect(Either.getOrElse(verify(other), () => original)).toEqual(original),
    ),
  )
})

it("no changed ESTABLISH_INTRO or INTRODUCE2 passes", () => {
  const nonce = rng(20)
  const establish = changed(
    EstablishIntro.build(suite, signingKey("auth"), nonce, { perSecond: 1, burst: 2 }),
  )
  check(
    fc.property(establish, (body) =>
      Either.isLeft(EstablishIntro.verify(suite, body, nonce, Params.defaults)),
    ),
    300,
  )

  const invitation = { cookie: rng(20), rendezvousPoint: namedRelay(), congestionControl: true }
  const { request } = right(Introduction.begin(suite, rng, { ...pointOf("a"), ...blinded }, invitation))
  const keys = {
    ...pointOf("a"),
    encryption: agreementKey("encryption a"),
    subcredentials: [blinded.subcredential],
  }
  expect(right(Introduction.receive(suite, keys, request))).toMatchObject(invitation)
  check(
    fc.property(changed(request), (body) => Either.isLeft(Introduction.receive(suite, keys, body))),
    300,
  )
})
