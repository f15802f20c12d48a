import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import { describe, expect, it } from "vitest"
import * as Rsa from "../../../../src/protocol/crypto/Rsa.ts"
import * as BandwidthWeights from "../../../../src/protocol/document/BandwidthWeights.ts"
import * as ConsensusBuilder from "../../../../src/protocol/document/ConsensusBuilder.ts"
import * as ConsensusDiffs from "../../../../src/protocol/document/ConsensusDiffs.ts"
import * as ConsensusTrust from "../../../../src/protocol/document/ConsensusTrust.ts"
import * as KeyCertificates from "../../../../src/protocol/document/KeyCertificates.ts"
import * as Signing from "../../../../src/protocol/document/Signing.ts"
import * as Download from "../../../../src/runtime/directory/Download.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import * as Consensus from "../../../../src/spec/document/Consensus.ts"
import * as Document from "../../../../src/spec/document/Document.ts"
import { KeyCertificate, SIGNED_THROUGH } from "../../../../src/spec/document/KeyCertificate.ts"
import * as Protocols from "../../../../src/spec/document/Protocols.ts"
import { bytesOf, edited, HOUR, NOW, outcome, right, text } from "../../../support/documents.ts"
import { rngOf, suite, suites } from "../../../support/suites.ts"

const rng = rngOf("consensus trust")
const signers = [1, 2, 3, 4, 5].map((n) => ({
  ...{ nickname: `a${n}`, address: `192.0.2.${n}`, orPort: 1, dirPort: 2 },
  identity: Rsa.generate(suite, rng),
  signing: Rsa.generate(suite, rng),
}))
const [a, b, c, d, stranger] = signers as Array<ConsensusBuilder.Signer> as [any, any, any, any, any]
const identityOf = ({ identity }) => Signing.fingerprint(suite, identity.publicKey.der)
const authorities = [a, b, c, d].map((signer) => ({ v3Identity: identityOf(signer) }))

const lifetime = { published: NOW - 100 * HOUR, expires: NOW + 100 * HOUR }
const certificateOf = (signer, times = lifetime) => KeyCertificates.build(suite, { ...signer, ...times })
const checked = (bytes, now = NOW) => KeyCertificates.verifyAll(suite, bytes, now)[0]!
const certificates = signers.map((signer) => right(checked(certificateOf(signer))))

const entry = (n: number, bandwidth = n) => ({
  ...{ nickname: `r${n}`, fingerprint: n.toString(16).toUpperCase().padStart(40, "0"), published: NOW },
  ...{
    address: "192.0.2.9",
    orPort: 1,
    dirPort: 0,
    microdescriptorDigest: "A".repeat(43),
    flags: ["Running"],
    bandwidth,
  },
})
const contents = {
  validAfter: NOW,
  freshUntil: NOW + HOUR,
  validUntil: NOW + 3 * HOUR,
  entries: [3, 1, 2].map((n) => entry(n)),
}
const signedBy = (who, more = {}) => right(ConsensusBuilder.microdesc(suite, who, { ...contents, ...more }))
const good = signedBy([a, b, c], { params: { circwindow: 500 } })

const verify = (bytes, trust = {}, using = suite) =>
  Either.flatMap(ConsensusTrust.parse(bytes), (unverified) =>
    ConsensusTrust.verify(using, unverified, { authorities, certificates, now: NOW, ...trust }),
  )

const SIGNATURE = /directory-signature [^]*?END SIGNATURE-----\n/

/** What the authorities would send if they signed these bytes. */
const resigned = (bytes) => {
  const part = Document.through(bytes, Consensus.SIGNED_THROUGH)!
  const items = [a, b, c].map((signer) =>
    Consensus.signatureItem({
      algorithm: "sha256",
      identity: identityOf(signer),
      signingKeyDigest: Signing.fingerprint(suite, signer.signing.publicKey.der),
      signature: Rsa.sign(suite, signer.signing, suite.sha256(part)),
    }),
  )
  return bytesOf(text(part).replace(/directory-signature $/, items.join("")))
}

describe("a key certificate", () => {
  const value = right(KeyCertificate.decode(certificateOf(a)))
  const signedWith = (key, fields) =>
    Signing.sign(suite, key, right(KeyCertificate.encode({ ...value, ...fields })), SIGNED_THROUGH)

  it.each([
    ["that was altered", edited(certificateOf(a), "expires 2026", "expires 2027"), "has a bad signature"],
    ["signed by another key", signedWith(stranger.identity, {}), "has a bad signature"],
    [
      "under an authority's fingerprint",
      signedWith(stranger.identity, { identityKey: stranger.identity.publicKey.der }),
      "holds another identity key",
    ],
    [
      "for a signing key that did not agree",
      signedWith(a.identity, { signingKey: b.signing.publicKey.der }),
      "bad cross-certification",
    ],
    [
      "with no cross-certification",
      signedWith(a.identity, { crossSignature: undefined }),
      "no cross-certification",
    ],
    [
      "with a short key",
      certificateOf({ ...a, signing: Rsa.generate(suite, rng, 768) }),
      "1024 bits or more",
    ],
    [
      "with lines after its signature",
      Bytes.concat([certificateOf(a), bytesOf("dir-address 192.0.2.1:1\n")]),
      "nothing may follow",
    ],
    ["that has expired", certificateOf(a, { ...lifetime, expires: NOW - 1000 }), "has expired"],
    ["from the future", certificateOf(a, { ...lifetime, published: NOW + 1000 }), "is not valid yet"],
  ])("%s is rejected", (_, bytes, problem) => {
    expect(outcome(checked(bytes))).toContain(problem)
  })

  it("does not hide the good ones after it", () => {
    const bytes = Bytes.concat([edited(certificateOf(a), "fingerprint ", "fingerprint x"), certificateOf(b)])
    expect(KeyCertificates.verifyAll(suite, bytes, NOW).map(Either.isRight)).toEqual([false, true])
  })
})

describe("a consensus", () => {
  it.each(suites)("with over half of the signatures is verified on $name", (using) => {
    const verified = right(verify(good, {}, using))
    expect(verified.signedBy.toSorted()).toEqual([a, b, c].map(identityOf).sort())
    expect(verified.params.circwindow).toBe(500)
    expect(right(ConsensusTrust.entries(verified)).map(({ nickname }) => nickname)).toEqual([
      "r1",
      "r2",
      "r3",
    ])
  })

  const flipped = (all: string) => all.replace(/(?<=-----\n)./, (first) => (first === "A" ? "B" : "A"))

  it.each([
    ["exactly half of the signatures", signedBy([a, b]), "from 2 of 4"],
    ["one signature three times", edited(signedBy([a]), SIGNATURE, "$&$&$&"), "from 1 of 4"],
    ["a stranger's signature", signedBy([a, b, stranger]), "from 2 of 4"],
    ["an authority's name on another's key", signedBy([a, b, { ...c, signing: b.signing }]), "from 2 of 4"],
    ["an altered signature", edited(good, SIGNATURE, flipped), "from 2 of 4"],
    [
      "a signature by an unknown algorithm",
      edited(good, "signature sha256", "signature sha512"),
      "from 2 of 4",
    ],
    ["an altered relay", edited(good, "Bandwidth=2", "Bandwidth=9"), "from 0 of 4"],
    ["an altered space", edited(good, "w Bandwidth=2", "w  Bandwidth=2"), "from 0 of 4"],
    ["weights after a signature", edited(good, /$/, "bandwidth-weights Wgg=1\n"), "appears twice"],
    [
      "parameters after a signature",
      edited(signedBy([a, b, c]), /$/, "params circwindow=100\n"),
      "may not follow",
    ],
    [
      "a relay after a signature",
      edited(good, /$/, /^r [^]*?\n(?=r )/m.exec(text(good))![0]),
      "may not follow",
    ],
    ["hundreds of signatures", edited(good, SIGNATURE, "$&".repeat(300)), "over 256 signatures"],
    ["a megabyte after its signatures", edited(good, /$/, "x\n".repeat(2 ** 19)), "bytes of signatures"],
    [
      "a megabyte of flags",
      edited(good, "known-flags", `$&${" x".repeat(2 ** 19)}`),
      "bytes before its relays",
    ],
    ["the other flavour", edited(good, " microdesc", ""), "too few arguments"],
    [
      "a vote's status",
      resigned(edited(good, "status consensus", "status vote")),
      '"vote-status consensus" is missing',
    ],
    [
      "its times out of order",
      resigned(edited(good, /fresh-until 2026/, "fresh-until 2027")),
      "out of order",
    ],
  ])("with %s is rejected", (_, bytes, problem) => {
    expect(outcome(verify(bytes))).toContain(problem)
  })

  it("may have 256 signatures, and no more", () => {
    const withCopies = (count: number) => outcome(verify(edited(good, SIGNATURE, "$&".repeat(count - 2))))
    expect([withCopies(256), withCopies(257)]).toEqual(["passed", "the consensus has over 256 signatures"])
  })

  it("may be stale only as it expires, but must be fresh for a while", () => {
    const [validAfter, validUntil] = ["valid-after", "valid-until"].map(
      (keyword) => new RegExp(`${keyword} (.*)`),
    )
    const freshUntil = (line: RegExp) =>
      outcome(verify(resigned(edited(good, /fresh-until .*/, `fresh-until ${line.exec(text(good))![1]}`))))
    expect(freshUntil(validUntil)).toBe("passed")
    expect(freshUntil(validAfter)).toContain("out of order")
  })

  it("counts a signature on its SHA-1 digest", () => {
    const bySha1 = Consensus.signatureItem({
      algorithm: "sha1",
      identity: identityOf(c),
      signingKeyDigest: certificates[2].signingKeyDigest,
      signature: Rsa.sign(suite, c.signing, suite.sha1(Document.through(good, Consensus.SIGNED_THROUGH)!)),
    })
    const ofC = new RegExp(`directory-signature sha256 ${identityOf(c)}[^]*?END SIGNATURE-----\n`)
    expect(text(edited(good, ofC, bySha1))).not.toBe(text(good))
    expect(outcome(verify(edited(good, ofC, bySha1)))).toBe("passed")
  })

  it("does not count one authority's key under the name of another", () => {
    const borrowed = signedBy([a, b, { ...c, signing: b.signing }])
    expect(outcome(verify(borrowed, { certificates: certificates.slice(0, 2) }))).toContain("from 2 of 4")
  })

  it("asks for an authority's new key, but for none behind an unknown algorithm or 256 other signatures", () => {
    const missing = (bytes) =>
      ConsensusTrust.missingCertificates(right(ConsensusTrust.parse(bytes)), authorities, certificates).length
    const renewed = signedBy([{ ...a, signing: stranger.signing }])
    const known = SIGNATURE.exec(text(good))![0]
    expect(missing(renewed)).toBe(1)
    expect(missing(edited(renewed, "signature sha256", "signature sha512"))).toBe(0)
    expect(
      [255, 256].map((count) => missing(edited(renewed, SIGNATURE, `${known.repeat(count)}$&`))),
    ).toEqual([1, 0])
  })

  it("may have 256 KiB before its relays and as much of signatures, and no more", () => {
    const whole = text(good)
    const parsed = (at: number, room: number) =>
      outcome(
        ConsensusTrust.parse(
          bytesOf(
            `${whole.slice(0, at)}${"x\n".repeat((room - 100) >> 1).padStart(room, "x")}${whole.slice(at)}`,
          ),
        ),
      )
    const head = whole.indexOf("\nr ") + 1
    const tail = whole.length - whole.indexOf("directory-signature ")
    expect(parsed(whole.length, 2 ** 18 - tail)).toBe("passed")
    expect(parsed(whole.length, 2 ** 18 - tail + 1)).toContain("bytes of signatures")
    // The "r " that ends the head must be within the limit too.
    expect(parsed(head, 2 ** 18 - head - 2)).toBe("passed")
    expect(parsed(head, 2 ** 18 - head + 1)).toContain("bytes before its relays")
  })

  it("keeps extra arguments that are signed", () => {
    const { header } = right(verify(resigned(edited(good, /voting-delay .*/, "$& more"))))
    expect(header.extraArguments).toMatchObject([{ keyword: "voting-delay", text: "more" }])
  })

  it("may be longer than its two ends may", () => {
    const long = resigned(edited(good, "directory-footer\n", `${"x-filler 1\n".repeat(25_000)}$&`))
    expect(outcome(ConsensusTrust.parse(long))).toBe("passed")
  })

  it("is not decoded beyond its two ends until it is known to be signed", () => {
    const junk = edited(good, "r r2 ", "\0\n$&")
    expect(outcome(verify(junk))).toContain("from 0 of 4")
    expect(outcome(verify(resigned(junk)))).toContain("has a NUL byte")
  })

  it("keeps unknown lines that are signed, and none that anyone could add", () => {
    const signed = resigned(edited(good, "directory-footer\n", "$&x-signed 1\n"))
    const added = edited(edited(signed, /directory-signature .*/, "$& more"), SIGNATURE, "$&x-added 2\n")
    const { header } = right(verify(edited(added, /^/, "@source somewhere\n")))
    expect(header.unknown.map(({ keyword }) => keyword)).toEqual(["x-signed"])
    expect(header.extraArguments).toEqual([])
  })

  it("counts an authority once, though it has two signing keys or is configured twice", () => {
    const second = { ...a, signing: stranger.signing }
    const trust = { certificates: [...certificates, right(checked(certificateOf(second)))] }
    expect(outcome(verify(signedBy([a, second, b]), trust))).toContain("from 2 of 4")
    expect(
      outcome(verify(signedBy([a]), { authorities: [0, 0, 0, 1].map((i) => authorities[i]) })),
    ).toContain("from 1 of 2")
    expect(outcome(verify(good, { authorities: [] }))).toContain("from 0 of 0")
  })

  it("survives a bad signature that someone put before the good ones", () => {
    expect(outcome(verify(edited(good, SIGNATURE, (all) => flipped(all) + all)))).toBe("passed")
  })

  it("does not count a certificate that has expired since it was checked", () => {
    const old = right(checked(certificateOf(c, { ...lifetime, expires: NOW - HOUR }), NOW - 2 * HOUR))
    expect(outcome(verify(good, { certificates: [certificates[0], certificates[1], old] }))).toContain(
      "from 2 of 4",
    )
  })

  it("is held to its lifetime, and says how far off the clock is only if it is authentic", () => {
    const offset = (bytes, now, tolerance?) =>
      Either.match(verify(bytes, { now, tolerance }), {
        onLeft: (error) => error.clockOffset,
        onRight: () => "passed",
      })
    expect([offset(good, NOW - 1), offset(good, NOW + 3 * HOUR), offset(good, NOW + 4 * HOUR)]).toEqual([
      -1,
      "passed",
      HOUR,
    ])
    expect(
      [NOW - HOUR, NOW + 5 * HOUR, NOW + 6 * HOUR].map((now) =>
        offset(good, now, { early: HOUR, late: 2 * HOUR }),
      ),
    ).toEqual(["passed", "passed", HOUR])
    expect(offset(good, NOW + 1003 * HOUR)).toBe(1000 * HOUR)
    expect(offset(signedBy([stranger]), NOW + 4 * HOUR)).toBeUndefined()
  })

  it("names the certificates that are missing, of authorities only", () => {
    const unverified = right(
      ConsensusTrust.parse(edited(signedBy([a, b, stranger]), /directory-signature [^]*/, "$&$&")),
    )
    const { identity, signingKeyDigest } = certificates[1]!
    expect(ConsensusTrust.missingCertificates(unverified, authorities, [certificates[0]!])).toEqual([
      { identity, signingKeyDigest },
    ])
  })

  it.each([
    ["a relay twice", edited(good, /^r r2 [^]*?\n(?=r )/m, "$&$&"), "repeated or out of order"],
    ["a bad entry", edited(good, "Bandwidth=2", "Bandwidth=x"), "is not an integer"],
  ])("gives no relays if the authorities signed %s", (_, bytes, problem) => {
    expect(outcome(ConsensusTrust.entries(right(verify(resigned(bytes)))))).toContain(problem)
  })

  it.each([
    ["a bad weight", "Bandwidth=2", "Bandwidth=x", "r1 r3"],
    ["a bad first line", "r r1 ", "r r_1 ", "r2 r3"],
    ["a missing line", /(r r3 .*\n)m .*\n/, "$1", "r1 r2"],
    ["a line twice", "w Bandwidth=2\n", "$&$&", "r1 r3"],
    ["a line that is not UTF-8", "w Bandwidth=2\n", "v \xff\n$&", "r1 r3"],
    ["an object", "w Bandwidth=2\n", "$&-----BEGIN X-----\n!\n-----END X-----\n", "r1 r3"],
    ["a twin", /^r r2 [^]*?\n(?=r )/m, "$&$&", "r1 r2 r3"],
  ])("gives a client the other relays if one entry has %s", async (_, from, to, others) => {
    const unverified = right(ConsensusTrust.parse(resigned(edited(good, from, to))))
    const world: any = { suite, now: () => NOW }
    const { entries } = await Effect.runPromise(
      Download.verifyConsensus(world, { authorities } as any, unverified, certificates).pipe(
        Logger.withMinimumLogLevel(LogLevel.None),
      ),
    )
    expect(entries.map(({ nickname }) => nickname).join(" ")).toBe(others)
  })

  it("stops a client that lacks a required protocol", () => {
    const verified = right(
      verify(signedBy([a, b, c], { requiredClientProtocols: Protocols.of("Link=4 Relay=2,7") })),
    )
    const supported = Protocols.of("Link=3-5 Relay=2-4")
    expect(outcome(ConsensusTrust.ensureProtocols(verified, "client", supported))).toContain(
      "requires Relay=7 of a client",
    )
    expect(outcome(ConsensusTrust.ensureProtocols(verified, "relay", supported))).toBe("passed")
  })

  it.each([
    [{ entries: [entry(1), entry(1)] }, "listed twice"],
    [{ validUntil: NOW }, "in this order"],
    [{ params: { circwindow: 2 ** 31 } }, "is not an integer"],
  ])("is not built from %j", (more, problem) => {
    expect(outcome(ConsensusBuilder.microdesc(suite, [a], { ...contents, ...more }))).toContain(problem)
  })
})

describe("bandwidth weights (dir-spec §3.8.3)", () => {
  const weights = (G, M, E, D) => {
    const relays = [
      [["Guard"], G],
      [[], M],
      [["Exit"], E],
      [["Guard", "Exit"], D],
    ].map(([flags, n]) => ({ flags, bandwidth: n * 1e6 }))
    const w: any = BandwidthWeights.compute(relays, 10000)
    return [w.Wgg * G + w.Wgd * D, w.Wmm * M + w.Wmg * G + w.Wme * E + w.Wmd * D, w.Wee * E + w.Wed * D].map(
      (sum) => Math.round(sum / 10000),
    )
  }

  it.each([
    ["neither is scarce", [120, 30, 120, 30], [100, 100, 100]],
    ["both are scarce", [80, 60, 70, 90], [100, 100, 100]],
    ["both are scarce, exits far more", [90, 180, 10, 20], [90, 180, 30]],
    ["guards are scarce", [60, 20, 150, 70], [100, 100, 100]],
    ["exits are scarce", [150, 20, 60, 70], [100, 100, 100]],
    ["exits are starved", [200, 60, 20, 20], [130, 130, 40]],
  ])("balance the positions as far as they can when %s", (_, [G, M, E, D], expected) => {
    expect(weights(G, M, E, D)).toEqual(expected)
  })
})

describe("a consensus diff", () => {
  const many = Array.from({ length: 200 }, (_, i) => entry(i + 1))
  const base = signedBy([a, b, c], { entries: many })
  const target = signedBy([a, b, d], {
    entries: [...many.slice(2, 100), entry(101, 7), ...many.slice(101), entry(999)],
  })
  const diff = ConsensusDiffs.make(suite, base, target)

  it("is small, and gives the target whatever signatures the base has", () => {
    expect(diff.length).toBeLessThan(target.length / 10)
    expect([diff, target].map(ConsensusDiffs.isDiff)).toEqual([true, false])
    expect(text(right(ConsensusDiffs.apply(suite, base, diff)))).toBe(text(target))
    expect(text(right(ConsensusDiffs.apply(suite, edited(base, SIGNATURE, ""), diff)))).toBe(text(target))
  })

  it("is rejected with over 500,000 lines", () => {
    const long = edited(diff, /$/, `0a\n${"x\n".repeat(500_000)}.\n`)
    expect(outcome(ConsensusDiffs.apply(suite, base, long))).toContain("over 500000 lines")
  })

  it("is rejected for another base", () => {
    expect(outcome(ConsensusDiffs.apply(suite, target, diff))).toContain("for another consensus")
  })

  it.each([
    ["Bandwidth=7", "Bandwidth=8", "does not give the consensus that it names"],
    [/$/, "500d\n", "out of range or out of order"],
    [/\d+,\$d/, "99999,$$d", "out of range"],
    [/$/, "0d\n", "is not a command"],
    [/$/, "1,2a\nx\n.\n", "is not a command"],
    [/$/, "1,$$c\nx\n.\n", "is not a command"],
    [/$/, "1s/a/b/\n", "is not a command"],
    [/$/, "1a\nx\n", "cut short"],
    ["version 1", "version 2", "does not start with"],
  ])("is rejected with %s -> %j", (from, to, problem) => {
    expect(outcome(ConsensusDiffs.apply(suite, base, edited(diff, from, to)))).toContain(problem)
  })
})
