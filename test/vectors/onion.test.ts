import * as Redacted from "effect/Redacted"
import { readFileSync } from "node:fs"
import { describe, expect, it } from "vitest"
import * as Ed25519 from "../../src/protocol/crypto/Ed25519.ts"
import * as X25519 from "../../src/protocol/crypto/X25519.ts"
import * as Blinding from "../../src/protocol/onion/Blinding.ts"
import * as Descriptors from "../../src/protocol/onion/Descriptors.ts"
import * as HsNtor from "../../src/protocol/onion/HsNtor.ts"
import * as Introduction from "../../src/protocol/onion/Introduction.ts"
import * as KeyText from "../../src/protocol/onion/KeyText.ts"
import * as OnionAddress from "../../src/protocol/onion/OnionAddress.ts"
import * as Period from "../../src/protocol/onion/Period.ts"
import * as Revision from "../../src/protocol/onion/Revision.ts"
import * as Ring from "../../src/protocol/onion/Ring.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as Base64 from "../../src/spec/document/Base64.ts"
import * as Params from "../../src/spec/document/Params.ts"
import * as Descriptor from "../../src/spec/onion/Descriptor.ts"
import { corpus, corpusFile } from "../support/corpus.ts"
import { left, timingAt } from "../support/onion.ts"
import { right } from "../support/relays.ts"
import { hex, rngOf, suites } from "../support/suites.ts"

it.each([
  "pg6mmjiyjmcrsslvykfwnntlaru7p5svn6y2ymmju6nubxndf4pscryd.onion",
  "sp3k262uwy4r2k3ycr5awluarykdpag6a7y33jxop4cs2lu5uz5sseqd.onion",
  "xa4r2iadxm55fbnqgwwi5mymqdcofiu3w6rpbtqn7b2dyn7mgwj64jyd.onion",
])("rend-spec-v3 §6: %s", (name) => {
  expect(right(OnionAddress.parse(name)).hostname).toBe(name)
})

describe.each(suites)("on the $name suite", (suite) => {
  it("rend-spec-v3 §2.2.1: the time period", () => {
    const numberAt = (time: string) => Period.of(suite, timingAt(Date.parse(time))).current.number
    expect(numberAt("2016-04-12T11:59:59Z")).toBe(16902)
    expect(numberAt("2016-04-12T12:00:00Z")).toBe(16903)
    expect(numberAt("2016-04-13T11:15:01Z")).toBe(16903)
    expect(numberAt("2016-04-13T12:00:00Z")).toBe(16904)
  })

  it("Arti, tor-netdir/src/hsdir_params.rs: the disaster value", () => {
    expect(Period.disasterRandom(suite, { number: 1, minutes: 1440 })).toEqual(
      hex("F8A4948707653837FA44ABB5BBC75A12F6F101E7F8FAF699B9715F4965D3507D"),
    )
  })

  it("C tor, test_hs_common.c: key blinding and the subcredential", () => {
    const identity = Ed25519.fromExpanded(
      hex(`D8C7FF0E31295B66540D789AF3E3DF992038A9592EEA01D8B7CBA06D6E66D159
        4D6167696320576F7264733A20737065697373636F62616C742062697669756D`),
    )!
    const period = { number: 1234, minutes: 1440 }
    const expected = {
      blindedKey: hex("3A50BF210E8F9EE955AE0014F7A6917FB65EBF098A86305ABB508D1A7291B6D5"),
      subcredential: hex("635D55907816E8D76398A675A50B1C2F3E36B42A5CA77BA3A0441285161AE07D"),
    }
    expect(Blinding.blind(suite, identity.publicKey, period)).toEqual(expected)
    const { keyPair, ...blinded } = Blinding.blindSecret(suite, identity, period)
    expect(blinded).toEqual(expected)
    expect(Redacted.value(keyPair.secret)).toEqual(
      hex(`A958DC83AC885F6814C67035DE817A2C604D5D2F715282079448F789B656350B
        4540FE1F80AA3F7E91306B7BF7A8E367293352B14A29FDCC8C19F3558075524B`),
    )
  })

  it("C tor, test_hs_common.c: the indices on the ring", () => {
    const key = new Uint8Array(32).fill(0x42)
    const period = { number: 42, minutes: 1440, sharedRandom: new Uint8Array(32).fill(0x43) }
    expect(Ring.serviceIndex(suite, key, 1, period)).toEqual(
      hex("37e5cbbd56a22823714f18f1623ece5983a0d64c78495a8cfab854245e5f9a8a"),
    )
    expect(Ring.relayIndexer(suite, period)(key)).toEqual(
      hex("db475361014a09965e7e5e4d4a25b8f8d4b8f16cb1d8a7e95eed50249cc1a2d5"),
    )
  })

  it("C tor, test_crypto_ope.c: the cipher of revision counters", () => {
    const key = hex("19e05891d55232c08c2cad91d612fdb9cbd6691949a0742434a76c80bc6992fe")
    expect([7110, 48561, 122148].map((value) => Revision.encrypt(suite, key, value))).toEqual([
      234966492n,
      1597596985n,
      4004515805n,
    ])
  })

  it("C tor 0.4.9.11's log, hosting test/fixtures/stored/onion-service: both revision counters", () => {
    const file = readFileSync(
      new URL("../fixtures/stored/onion-service/hs_ed25519_secret_key", import.meta.url),
    )
    const identity = Ed25519.fromExpanded(file.subarray(32))!
    const now = 1797740702_000
    const { published } = Period.of(suite, timingAt(now - 2000, { freshUntil: now + 18_000 }, true))
    const counterIn = (period: Period.Period) =>
      Revision.counter(suite, Blinding.blindSecret(suite, identity, period), Revision.nextSecond(period, now))
    expect(published.map((period) => [period.number, counterIn(period)])).toEqual([
      [3745292, 17637985n],
      [3745293, 2032813n],
    ])
  })

  it("C tor 0.4.9.11's log, hosting the same: the HSDirs of both periods, in the order of its uploads", () => {
    const identities = [
      "/RxNQvHJGdrUQQVe0Ojqg/n2YT14mTFV1jGpCc2zCtw",
      "BsPIKKDPTChwKft91RWKiSjjHL8OZevqnLJUaoSNnzE",
      "EzXMCvqtt+JLFH/pI12rZKL1xRGgt96YGpx2GjYmxSQ",
      "FqEndNsy8wyuMcAsm7h83oRF0iITTp4fl8szcdAa40U",
      "k3QUCvp1m1PreYWhvvkCXuGicca+ShANWrpnmwNfCLA",
      "lmvcTPDJGOv+WHutLCmnkRYZbuOwFSPAOTBEphSq7Tc",
      "uBQD4zAFr8akBOvo/tFHs/VM9jVHCA8lSl+NXBFeYZA",
      "w/CIooqQFt1wJpscU48tXdShm+IBGEMF1ANGxDxlvyg",
    ].map((text) => Base64.decode(text)!)
    const relays: any = identities.map((ed25519Identity) => ({
      ed25519Identity,
      ntorKey: ed25519Identity,
      flags: ["HSDir"],
      supports: () => true,
    }))
    const agreed = (text: string) => ({ reveals: 3, value: Base64.decode(text)! })
    const validAfter = Date.parse("2026-12-20T04:45:40Z")
    const header = {
      freshUntil: validAfter + 20_000,
      sharedRandPrevious: agreed("CClSJZePOAlc7ueHkxxDD0gS/MHw7SKXe3w9ak9NCyk="),
      sharedRandCurrent: agreed("G7ZxRvpBSaonyZd9scf/IW7xIQu2/iao4IJrcDMbr8A="),
    }
    const { identity } = right(OnionAddress.parse("cmxnaagijiubxe3itqpqfj6pp64kfh5yytadtyo2lejspwrnx7du7dyd"))
    const chosen = Period.of(suite, timingAt(validAfter, header, true)).published.map((period) => {
      const ring = Ring.make(period, Ring.place(suite, period, relays))
      return Ring.responsible(
        suite,
        ring,
        Blinding.blind(suite, identity, period).blindedKey,
        Params.defaults,
        "store",
      )
    })
    expect(chosen.map((hops) => hops.map((hop) => relays.indexOf(hop)))).toEqual([
      [0, 7, 3, 5, 6, 2, 4, 1],
      [7, 4, 6, 5, 2, 1, 3, 0],
    ])
  })

  describe("rend-spec-v3 appendix G.1: hs-ntor", () => {
    const authKey = hex("34E171E4358E501BFF21ED907E96AC6BFEF697C779D040BBAF49ACC30FC5D21F")
    const encryptionKey = hex("8E5127A40E83AABF6493E41F142B6EE3604B85A3961CD7E38D247239AFF71979")
    const b = hex("A0ED5DBF94EEB2EDB3B514E4CF6ABFF6022051CC5F103391F1970A3FCD15296A")
    const subcredential = hex("0085D26A9DEBA252263BF0231AEAC59B17CA11BAD8A218238AD6487CBAD68B57")
    const x = hex("60B4D6BF5234DCF87A4E9D7487BDF3F4A69B6729835E825CA29089CFDDA1E341")
    const y = hex("68CB5188CA0CD7924250404FAB54EE1392D3D2B9C049A2E446513875952F8F55")
    const plaintext =
      hex(`6BD364C12638DD5C3BE23D76ACA05B04E6CE932C0101000100200DE6130E4FCAC4EDDA24E21220CC3EADAE403EF6B7D1
      1C8273AC71908DE565450300067F00000113890214F823C4F8CC085C792E0AEE0283FE00AD7520B37D0320728D5DF39B
      7B7077A0118A900FF4456C382F0041300ACF9C58E51C392795EF87000000000000000000000000000000000000000000
      00000000000000000000000000000000000000000000000000000000000000000000000000000000000000000000`)
    const introduce =
      hex(`000000000000000000000000000000000000000002002034E171E4358E501BFF21ED907E96AC6BFEF697C779D040BBAF
      49ACC30FC5D21F00BF04348B46D09AED726F1D66C618FDEA1DE58E8CB8B89738D7356A0C59111D5DADBECCCB38E37830
      4DCC179D3D9E437B452AF5702CED2CCFEC085BC02C4C175FA446525C1B9D5530563C362FDFFB802DAB8CD9EBC7A5EE17
      DA62E37DEEB0EB187FBB48C63298B0E83F391B7566F42ADC97C46BA7588278273A44CE96BC68FFDAE31EF5F0913B9A9C
      7E0F173DBC0BDDCD4ACB4C4600980A7DDD9EAEC6E7F3FA3FC37CD95E5B8BFB3E35717012B78B4930569F895CB349A075
      38E42309C993223AEA77EF8AEA64F25DDEE97DA623F1AEC0A47F150002150455845C385E5606E41A9A199E7111D54EF2
      D1A51B7554D8B3692D85AC587FB9E69DF990EFB776D8`)
    const reply =
      hex(`8FBE0DB4D4A9C7FF46701E3E0EE7FD05CD28BE4F302460ADDEEC9E93354EE7004A92E8437B8424D5E5EC279245D5C72B
      25A0327ACF6DAF902079FCB643D8B208`)
    const seed = hex("4D0C72FE8AFF35559D95ECC18EB5A36883402B28CDFD48C8A530A5A3D7D578DB")
    const keyMaterial = suite.shake256(
      128,
      seed,
      Bytes.fromUtf8("tor-hs-ntor-curve25519-sha3-256-1:hs_key_expand"),
    )
    const recipient = { authKey, encryptionKey, subcredential }
    const keys = { authKey, encryption: X25519.fromSecret(suite, b), subcredentials: [subcredential] }

    it("at the client", () => {
      const begun = right(HsNtor.begin(suite, recipient, plaintext, x))
      expect(begun.request).toEqual(introduce)
      expect(Redacted.value(right(begun.finish(reply)).keyMaterial)).toEqual(keyMaterial)
    })

    it("at the service", () => {
      const opened = right(HsNtor.open(suite, keys, introduce))
      expect(opened.plaintext).toEqual(plaintext)
      const answered = right(opened.answer(y, Bytes.empty))
      expect(answered.reply).toEqual(reply)
      expect(Redacted.value(answered.keyMaterial)).toEqual(keyMaterial)
    })

    it("with the payload and padding that C tor gave it", () => {
      const received = right(Introduction.receive(suite, keys, introduce))
      expect(received.congestionControl).toBe(true)
      expect(received.rendezvousPoint.linkSpecifiers[0]).toEqual({
        _tag: "Ipv4",
        address: "127.0.0.1",
        port: 5001,
      })
      expect(right(Introduction.begin(suite, () => x, recipient, received)).request).toEqual(introduce)
      expect(right(received.answer(rngOf("padding"))).body).toHaveLength(168)
    })
  })

  describe.skipIf(!corpus)("Arti, tor-netdoc/src/doc/hsdesc.rs: C tor's descriptors", () => {
    const verify = (name: string, now: number) =>
      right(Descriptors.verify(suite, corpusFile(`arti/netdoc/${name}`), now, Params.defaults))

    it("for anyone", () => {
      const now = Date.parse("2023-01-23T15:00:00Z")
      const blinded = {
        blindedKey: hex("43cc0d62fc6252f578705ca645a46109e265290343b1137e90189744b20b3f2d"),
        subcredential: hex("78210A0D2C72BB7A0CAF606BCD938B9A3696894FDDDBC3B87D424753A7E3DF37"),
      }
      const opened = right(Descriptors.open(suite, verify("hsdesc1.txt", now), blinded, now))
      expect(opened.introductionPoints).toHaveLength(3)
      expect(opened).toMatchObject({ lifetime: 180 * 60_000 })
    })

    it("for an authorized client", () => {
      const now = Date.parse("2023-02-09T12:00:00Z")
      const { identity } = right(
        OnionAddress.parse("paozpdhgz2okvc6kgbxvh2bnfsmt4xergrtcl4obkhopyvwxkpjzvoad"),
      )
      const blinded = Blinding.blind(suite, identity, { number: 19397, minutes: 1440 })
      const text = Redacted.make("SDZNMD4RP4SCH4EYTTUZPFRZINNFWAOPPKZ6BINZAC7LREV24RBQ")
      const key = right(KeyText.parsePrivateKey(suite, text))
      expect(KeyText.formatClientKey(key.publicKey)).toBe(
        "SACGOAEODFGCYY22NYZV45ZESFPFLDGLMBWFACKEO34XGHASSAMQ",
      )
      const verified = verify("hsdesc2.txt", now)
      expect(right(Descriptors.open(suite, verified, blinded, now, key)).introductionPoints).toHaveLength(3)
      expect(left(Descriptors.open(suite, verified, blinded, now)).reason).toBe("keyMissing")
    })
  })
})

describe.skipIf(!corpus)("the corpus's onion descriptors", () => {
  const { OnionDescriptor, OnionInnerLayer, OnionIntroductionPoint, OnionMiddleLayer } = Descriptor
  const read = (path: string) => Descriptor.unpad(corpusFile(path))

  it.each<[string, any]>([
    ["arti/netdoc/hsdesc1.txt", OnionDescriptor],
    ["arti/netdoc/hsdesc2.txt", OnionDescriptor],
    ["arti/netdoc/hsdesc-inner.txt", OnionInnerLayer],
    ["arti/netdoc/hsdesc-inner-pow-v1.txt", OnionInnerLayer],
    ["stem/hidden_service_v3", OnionDescriptor],
    ["stem/hidden_service_v3_outer_layer", OnionMiddleLayer],
    ["stem/hidden_service_v3_inner_layer", OnionInnerLayer],
    ["stem/hidden_service_v3_intro_point", OnionIntroductionPoint],
  ])("%s is read, and written as C tor wrote it", (path, format) => {
    const written = right<Uint8Array>(format.encode(right(format.decode(read(path)))))
    const lines = (text: Uint8Array) => Bytes.toUtf8(text).trimEnd().split(/ *\n/)
    expect(lines(written)).toEqual(lines(read(path)))
  })

  it("proof of work is read, and a line that names no scheme is passed over", () => {
    const proofOfWork = (name: string) =>
      right(OnionInnerLayer.decode(read(`arti/netdoc/${name}`))).proofOfWork
    expect(proofOfWork("hsdesc-inner-pow-v1.txt")).toMatchObject({
      suggestedEffort: 614,
      expires: Date.parse("2024-04-11T05:15:37Z"),
    })
    expect(proofOfWork("hsdesc-inner-pow-empty.txt")).toBeUndefined()
  })
})
