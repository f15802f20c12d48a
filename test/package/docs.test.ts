import { existsSync } from "node:fs"
import { dirname, join } from "node:path"
import { describe, expect, it } from "vitest"
import { blocks, pages } from "../support/docs.ts"

const matches = (text: string, pattern: RegExp) => Array.from(text.matchAll(pattern), (match) => match[1]!)
const prose = (text: string) => text.replace(/^```.*?^```$/gms, "")

/** The anchors that GitHub gives a page's headings. */
const anchorsOf = (path: string) =>
  matches(prose(pages.find((page) => page.path === path)?.text ?? ""), /^#+ (.*)$/gm).map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  )

describe.each(pages)("$path", ({ path, text }) => {
  it("links only to files and headings that exist", () => {
    const broken = matches(prose(text), /\]\((?!https?:)([^)]+)\)/g).filter((link) => {
      const [file, anchor] = link.split("#")
      const target = file ? join(dirname(path), file) : path
      return !existsSync(target) || (anchor !== undefined && !anchorsOf(target).includes(anchor))
    })
    expect(broken).toEqual([])
  })

  it("names only paths of the project that exist", () => {
    const named = matches(text, /(?<![\w/.-])((?:src|test|bench|docs|examples|scripts)\/[\w./-]*[\w/])/g)
    expect(named.filter((name) => !existsSync(name))).toEqual([])
  })
})

it("the manual's code imports only this package, Effect and Node", () => {
  const imported = blocks.flatMap(({ code }) => matches(code, /from "([^"]+)"/g))
  expect(imported).toContain("effect-tor/promise")
  expect(imported.filter((name) => !/^(effect-tor($|\/)|effect\/|node:)/.test(name))).toEqual([])
})
