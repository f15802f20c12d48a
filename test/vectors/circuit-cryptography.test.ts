import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import { describe, expect, it } from "vitest"
import { hkdf, kdfTor } from "../../src/protocol/crypto/Kdf.ts"
import * as X25519 from "../../src/protocol/crypto/X25519.ts"
import * as CreateFast from "../../src/protocol/handshake/CreateFast.ts"
import * as Ntor from "../../src/protocol/handshake/Ntor.ts"
import * as NtorV3 from "../../src/protocol/handshake/NtorV3.ts"
import * as HopLayer from "../../src/protocol/relay-crypto/HopLayer.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { hex, suites } from "../support/suites.ts"
import vectors from "./circuit-cryptography.json" with { type: "json" }

const keysOf = ({ keyMaterial }) => Redacted.value(keyMaterial) as Uint8Array

describe.each(suites)("on the $name suite", (suite) => {
  it.each(vectors.kdfTor.cases)("KDF-TOR, case %#", ({ input, output }) => {
    expect(kdfTor(suite, hex(input), 100)).toEqual(hex(output))
  })

  it.each(vectors.hkdf.cases)("RFC 5869, case %#", ({ secret, salt, info, output }) => {
    expect(hkdf(suite, hex(secret), hex(salt), hex(info), output.length / 2)).toEqual(hex(output))
  })

  it.each(vectors.ntorKdf.cases)("proposal 216's HKDF, case %#", ({ input, output }) => {
    const [salt, info] = ["extract", "expand"].map((step) =>
      Bytes.fromUtf8(`ntor-curve25519-sha256-1:key_${step}`),
    )
    expect(hkdf(suite, hex(input), salt, info, 100)).toEqual(hex(output))
  })

  it.each(vectors.createFast.cases)("CREATE_FAST, case %#", ({ request, reply, keys }) => {
    const relay = CreateFast.answer(suite, hex(request), hex(reply).subarray(0, 20))
    const client = Either.getOrThrow(CreateFast.begin(suite, hex(request)).finish(hex(reply)))
    expect(relay.reply).toEqual(hex(reply))
    for (const side of [relay, client])
      expect(keysOf(side).subarray(0, 72)).toEqual(hex(keys).subarray(0, 72))
  })

  it("ntor", () => {
    const { b, x, y, id, request, reply, keys } = vectors.ntor
    const key = X25519.fromSecret(suite, hex(b))
    const client = Ntor.begin(suite, { rsaIdentity: hex(id), ntorKey: key.publicKey }, hex(x))
    const relay = Either.getOrThrow(
      Ntor.answer(suite, { rsaIdentity: hex(id), ntorKeys: [key] }, hex(request), hex(y)),
    )
    expect(client.request).toEqual(hex(request))
    expect(relay.reply).toEqual(hex(reply))
    for (const side of [relay, Either.getOrThrow(client.finish(hex(reply)))])
      expect(keysOf(side).subarray(0, 72)).toEqual(hex(keys))
  })

  it("ntor-v3", () => {
    const { b, x, y, id, request, reply, keys, clientMessage, serverMessage } = vectors.ntorV3
    const [key, verification] = [X25519.fromSecret(suite, hex(b)), hex(vectors.ntorV3.verification)]
    const target = { ed25519Identity: hex(id), ntorKey: key.publicKey }
    const client = Either.getOrThrow(
      NtorV3.begin(suite, target, { message: hex(clientMessage), verification }, hex(x)),
    )
    expect(client.request).toEqual(hex(request))

    const opened = Either.getOrThrow(
      NtorV3.open(suite, { ...target, ntorKeys: [key] }, verification, hex(request)),
    )
    expect(opened.message).toEqual(hex(clientMessage))
    const relay = Either.getOrThrow(opened.answer(hex(serverMessage), hex(y)))
    expect(relay.reply).toEqual(hex(reply))

    const finished = Either.getOrThrow(client.finish(hex(reply)))
    expect(finished.message).toEqual(hex(serverMessage))
    for (const side of [relay, finished]) expect(keysOf(side)).toEqual(hex(keys).subarray(0, 92))
  })

  it("51 relay cells through three layers", () => {
    const { keys, seed, cells } = vectors.relayCells
    const layers = (side) => keys.map((key) => HopLayer.make(suite, Redacted.make(hex(key)), side))
    const [client, relays] = [layers("initiator"), layers("responder")]
    const payloads = suite.shake256(51 * 498, hex(seed))
    const seen = {}
    for (let i = 0; i < 51; i++) {
      const data = payloads.subarray(498 * i, 498 * (i + 1))
      const { body, tag } = Either.getOrThrow(
        HopLayer.seal(client[2], { _tag: "Data", streamId: 1, data }, () => Bytes.empty),
      )
      client[1].wrap(body)
      client[0].wrap(body)
      if (i in cells) seen[i] = Bytes.toHex(body)
      expect(relays.map((relay) => relay.unwrap(body, false))).toEqual([undefined, undefined, tag])
      expect(body.subarray(11)).toEqual(data)
    }
    expect(seen).toEqual(cells)
  })
})
