import { describe, expect, it } from "vitest"
import * as Ed25519 from "../../src/protocol/crypto/Ed25519.ts"
import * as X25519 from "../../src/protocol/crypto/X25519.ts"
import { hex, suites } from "../support/suites.ts"

describe.each(suites)("X25519 on the $name suite", (suite) => {
  it.each([
    [
      "a546e36bf0527c9d3b16154b82465edd62144c0ac1fc5a18506a2244ba449ac4",
      "e6db6867583030db3594c1a424b15f7c726624ec26b3353b10a903a6d0ab1c4c",
      "c3da55379de9c6908e94ea4df28d084f32eccf03491c71f754b4075577a28552",
    ],
    [
      "4b66e9d4d1b4673c5ad22691957d6af5c11b6421e0ea01d42ca4169e7918ba0d",
      "e5210f12786811d3f4b7959d0538ae2c31dbe7106fc03c3efc4cd549c715a493",
      "95cbde9476e8907d7aade45cb4b873f88b595a68799fa152e6f8f7647aac7957",
    ],
  ])("RFC 7748 §5.2, scalar %s", (scalar, point, product) => {
    expect(suite.x25519(hex(scalar), hex(point))).toEqual(hex(product))
  })

  it("RFC 7748 §6.1", () => {
    const alice = X25519.fromSecret(
      suite,
      hex("77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a"),
    )
    const bob = X25519.fromSecret(
      suite,
      hex("5dab087e624a8a4b79e17f8b83800ee66f3bb1292618b6fd1c2f8b27ff88e0eb"),
    )
    const shared = hex("4a5d9d5ba4ce2de1728e3bf480350f25e07e21c947d19e3376f09b3c1e161742")
    expect(alice.publicKey).toEqual(hex("8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a"))
    expect(bob.publicKey).toEqual(hex("de9edb7d7b7dc1b4d35b61c2ece435373f8343c85b78674dadfc7e146f882b4f"))
    expect(X25519.agree(suite, alice, bob.publicKey)).toEqual(shared)
    expect(X25519.agree(suite, bob, alice.publicKey)).toEqual(shared)
  })
})

const RFC_8032 = [
  {
    name: "TEST 1",
    seed: "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60",
    key: "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a",
    message: "",
    signature: `e5564300c360ac729086e2cc806e828a84877f1eb8e5d974d873e06522490155
                5fb8821590a33bacc61e39701cf9b46bd25bf5f0595bbe24655141438e7a100b`,
  },
  {
    name: "TEST 2",
    seed: "4ccd089b28ff96da9db6c346ec114e0f5b8a319f35aba624da8cf6ed4fb8a6fb",
    key: "3d4017c3e843895a92b70aa74d1b7ebc9c982ccf2ec4968cc0cd55f12af4660c",
    message: "72",
    signature: `92a009a9f0d4cab8720e820b5f642540a2b27b5416503f8fb3762223ebdb69da
                085ac1e43e15996e458f3613d0f11d8c387b2eaeb4302aeeb00d291612bb0c00`,
  },
  {
    name: "TEST 3",
    seed: "c5aa8df43f9f837bedb7442f31dcb7b166d38535076f094b85ce3a2e0b4458f7",
    key: "fc51cd8e6218a1a38da47ed00230f0580816ed13ba3303ac5deb911548908025",
    message: "af82",
    signature: `6291d657deec24024827e69c3abe01a30ce548a284743a445e3680d7db5ac3ac
                18ff9b538d16f290ae67f760984dc6594a7c15e9716ed28dc027beceea1ec40a`,
  },
]

describe.each(RFC_8032)("Ed25519, RFC 8032 §7.1 $name", ({ seed, key, message, signature }) => {
  it("derives the key and signs", () => {
    const pair = Ed25519.fromSeed(hex(seed))
    expect(pair.publicKey).toEqual(hex(key))
    expect(Ed25519.sign(pair, hex(message))).toEqual(hex(signature))
  })

  it.each(suites)("verifies on the $name suite, for that message alone", (suite) => {
    expect(suite.ed25519Verify(hex(key), hex(message), hex(signature))).toBe(true)
    expect(suite.ed25519Verify(hex(key), hex(`${message}00`), hex(signature))).toBe(false)
  })
})
