import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import * as Rsa from "../../../../src/protocol/crypto/Rsa.ts"
import * as ConsensusBuilder from "../../../../src/protocol/document/ConsensusBuilder.ts"
import * as KeyCertificates from "../../../../src/protocol/document/KeyCertificates.ts"
import * as Download from "../../../../src/runtime/directory/Download.ts"
import { DirectoryError } from "../../../../src/runtime/errors.ts"
import { HOUR, NOW, right } from "../../../support/documents.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("certificate requests")
const [identity, signing, earlier] = Array.from({ length: 3 }, () => Rsa.generate(suite, rng))
const certify = (key) =>
  KeyCertificates.build(suite, { identity, signing: key, published: 0, expires: NOW + HOUR })
const [current, other] = [certify(signing), certify(earlier)]
const verified = (bytes: Uint8Array) => right(KeyCertificates.verifyAll(suite, bytes, NOW)[0]!)
const { identity: id, signingKeyDigest } = verified(current)
const consensus = right(
  ConsensusBuilder.microdesc(
    suite,
    [{ identity, signing, nickname: "a", address: "192.0.2.1", orPort: 1, dirPort: 2 }],
    { validAfter: NOW, freshUntil: NOW + HOUR, validUntil: NOW + 3 * HOUR, entries: [] },
  ),
)

/** What a client that holds some certificates asks of a source with these answers, and whether it succeeds. */
const requests = async (held: Array<Uint8Array>, ...answers: Array<Uint8Array>) => {
  const asked: Array<string> = []
  const get = ({ path }) =>
    path.includes("/keys/")
      ? Effect.orElseFail(
          Effect.fromNullable(answers[asked.push(path) - 1]),
          () => new DirectoryError({ message: "404", retryable: true }),
        )
      : Effect.succeed(consensus)
  const download = Download.consensus(
    { suite, now: () => NOW } as any,
    { authorities: [{ v3Identity: id }] } as any,
    { get, clockOffset: 0 },
    { certificates: held.map(verified) },
  )
  return [await Effect.runPromise(Effect.isSuccess(download)), ...asked]
}

const [BY_IDENTITY, BY_KEY] = [`/tor/keys/fp/${id}`, `/tor/keys/fp-sk/${id}-${signingKeyDigest}`]

describe("a certificate is asked for", () => {
  it("by identity, if none of the authority is held", async () =>
    expect(await requests([], current)).toEqual([true, BY_IDENTITY]))

  it("by signing key, if another is held, or has come", async () => {
    expect(await requests([other], current)).toEqual([true, BY_KEY])
    expect(await requests([], other, current)).toEqual([true, BY_IDENTITY, BY_KEY])
  })

  it("not if it is held", async () => expect(await requests([current])).toEqual([true]))

  it("in vain, and then the consensus is refused", async () => {
    expect(await requests([])).toEqual([false, BY_IDENTITY])
    expect(await requests([other])).toEqual([false, BY_KEY])
  })
})
