import { expect, it } from "vitest"
import { release } from "../../../../../src/runtime/node/crypto/Release.ts"

it("frees a whole buffer, at once and in later turns", async () => {
  for (let turn = 0; turn < 3; turn++) {
    const bytes = new Uint8Array(65536)
    release(bytes)
    expect(bytes.buffer.byteLength).toBe(0)
    await new Promise((resolve) => setTimeout(resolve, 10))
  }
})

it("leaves a buffer that holds other bytes too", () => {
  const whole = new Uint8Array(65536)
  release(whole.subarray(1))
  expect(whole.length).toBe(65536)
})
