import { readFileSync } from "node:fs"
import { expect, it } from "vitest"
import { fill, PAGE } from "../../scripts/tour/page.ts"

/** Ids and ciphertexts change with the order of random draws, which the page does not speak of. */
const withoutRandom = (text: string) => text.replace(/0x[0-9a-f]+/g, (value) => "?".repeat(value.length))

it("the tour shows what a fetch does now", async () => {
  const page = readFileSync(PAGE, "utf8")
  expect(page).toContain("```text trace=")
  // Not the page's own seed, so that a line which holds only by chance shows at once.
  expect(withoutRandom(page), "Run `npm run tour`.").toBe(withoutRandom(await fill(page, 2)))
})
