/**
 * Known answers for HashX and Equi-X, in the terms of docs/hashx.md.
 *
 * A seed or challenge that is a string stands for its ASCII bytes, and one that is a number for its four
 * little-endian bytes. An output is bytes in hex, in their order. A word is a number in hex.
 */

// Published answers.

/** C tor, src/test/test_crypto.c: the first 8 bytes of the output. */
export const torHashes = [
  { seed: "", input: 0n, output: "466cc2021c268560" },
  { seed: "a", input: 0n, output: "b2a110ee695c475c" },
  { seed: "ab", input: 0n, output: "57c77f7e0d2c1727" },
  { seed: "abc", input: 0n, output: "ef560991338086d1" },
  { seed: "", input: 999n, output: "304068b62bc4874e" },
  { seed: "a", input: 999n, output: "c8b66a8eb4bba304" },
  { seed: "ab", input: 999n, output: "26c1f7031f0b3645" },
  { seed: "abc", input: 999n, output: "de84f9d286b39ab5" },
  { seed: "abc", input: 0xffffffffffffffffn, output: "f756c266a3cb3b5a" },
] as const

/** Arti, crates/hashx/tests/hashx_vectors.rs, which has them from tevador's tests. */
export const artiHashes = [
  {
    seed: "This is a test\u0000",
    input: 0n,
    output: "2b2f54567dcbea98fdb5d5e5ce9a65983c4a4e35ab1464b1efb61e83b7074bb2",
  },
  {
    seed: "This is a test\u0000",
    input: 123456n,
    output: "aebdd50aa67c93afb82a4c534603b65e46decd584c55161c526ebc099415ccf1",
  },
  {
    seed: "Lorem ipsum dolor sit amet\u0000",
    input: 123456n,
    output: "ab3d155bf4bbb0aa3a71b7801089826186e44300e6932e6ffd287cf302bbb0ba",
  },
  {
    seed: "Lorem ipsum dolor sit amet\u0000",
    input: 987654321123456789n,
    output: "8dfef0497c323274a60d1d93292b68d9a0496379ba407b4341cf868a14d30113",
  },
] as const

/** Arti, crates/hashx/tests/hashx_gen.rs: seeds that need a second try. */
export const artiSecondTries = [
  {
    seed: "llompmb",
    input: 0xce3917d056269f6en,
    output: "cafda60c4c351be4ccdc8a9375fd9aea830200dc472da04651150868591bd32f",
  },
  {
    seed: "nqgxgl",
    input: 0x502d1f959c141a1bn,
    output: "73c0aa53b1c6a667e85c5c4d4263e0029b6c117ff29ca3d6f7c89db87500feea",
  },
  {
    seed: "yatmebd",
    input: 0xc431100bf283cd89n,
    output: "3792c60a2616b04a8eebfb76ce11f7cb7786fd3d767a47f10a4f63db50a36e11",
  },
  {
    seed: "jvanmtb",
    input: 0x399b83de5eb85d81n,
    output: "24d1ce6019c3ceb4be0af9ea57ee636472902cce04c10cee97b07eb141904e2d",
  },
  {
    seed: "amftbk",
    input: 0x81d20d7110e3c280n,
    output: "04458aa05b54322ca87cd773d0177f223df0c930b4db6e0371ecb3c2cc653770",
  },
  {
    seed: "ebrazua",
    input: 0xebc19ba9cafb0863n,
    output: "41cb0b4b24551d26b0a98a57b4da5d22d03883a0626ed674995a6d8688b38bf9",
  },
  {
    seed: "zsakied",
    input: 0xd190bb98e2d7ebdfn,
    output: "1c4b22f9710ef2a8fc54296e64b62580a1aaadc66ab4031549e9e30c57c2cc18",
  },
  {
    seed: "wlmaqhb",
    input: 0xf9b239ca5919578cn,
    output: "1cf2a67e5836a0486580bde5a7e51551cf269eb05d53c8872375e11137f41937",
  },
  {
    seed: "ezfvvx",
    input: 483194711030761531n,
    output: "c0d2d29ce6d67d0ae6bf178b4d61359dd0e4631d7f2aab936b04c480c7259603",
  },
  {
    seed: "jxzoddc",
    input: 0x1e37c61f64bb59c6n,
    output: "c3a9c90b17a74be31ad538d5d569dca7e77332ff92e4f68793ca0049b7a1a0cd",
  },
] as const

/** Arti, crates/hashx/tests and crates/equix/tests: seeds that are refused. */
export const artiRefused = [
  "cflngib",
  "qzdfsbb",
  "klwysfa",
  "ijuorca",
  "naivvwc",
  "nnbved",
  "mhelht",
  "pjkzbyc",
  "hnpzsn",
  "qfjsfv",
  "tvfdrjb",
  "zuneuh",
  "augbcgc",
  "ldspzed",
  "bsipdp",
  "espceob",
  1529,
  168797,
] as const

/** From the same tests: seeds that are not. */
export const artiAccepted = ["aeloscc", "fysixgb", "snxunsc", "sdbwwmb", 1528, 168798] as const

/**
 * C tor, src/test/test_crypto_slow.c: every solution of each challenge. With its first two indices exchanged,
 * each fails on order. With 1 added to its first index, each fails on a partial sum.
 */
export const torSolutions = [
  { challenge: "zzz", solutions: [[0xae21, 0xd392, 0x3215, 0xdd9c, 0x2f08, 0x93df, 0x232c, 0xe5dc]] },
  { challenge: "qqq", solutions: [] },
  { challenge: "zzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzzz", solutions: [] },
  {
    challenge: "a",
    solutions: [
      [0x4b38, 0x8c81, 0x9255, 0xad99, 0x5ce7, 0xeb3e, 0xc635, 0xee38],
      [0x3f9e, 0x659b, 0x9ae6, 0xb891, 0x63ae, 0x777c, 0x06ca, 0xc593],
      [0x2227, 0xa173, 0x365a, 0xb47d, 0x1bb2, 0xa077, 0x0d5e, 0xf25f],
    ],
  },
  {
    challenge: "abce",
    solutions: [
      [0x4fca, 0x72eb, 0x101f, 0xafab, 0x1add, 0x2d71, 0x75a3, 0xc978],
      [0x17f1, 0x7aa6, 0x23e3, 0xab00, 0x7e2f, 0x917e, 0x16da, 0xda9e],
      [0x70ee, 0x7757, 0x8a54, 0xbd2b, 0x90e4, 0xe31e, 0x2085, 0xe47e],
      [0x62c5, 0x86d1, 0x5752, 0xe1f0, 0x12da, 0x8f33, 0x7336, 0xf161],
    ],
  },
] as const

/** Arti, crates/equix/tests/equix_verify.rs. */
export const artiCounts = {
  /** The challenges 0 to 19 have this many solutions in all. */
  solutionsOfFirstTwenty: 38,
  /** The verdicts on the 40,320 arrangements of the one solution of challenge 0. */
  arrangements: { valid: 1, wrongSum: 314, wrongOrder: 40005 },
} as const

// All that follows was computed by running the reference implementation in C tor 0.4.9.11.

/**
 * One seed, step by step. An instruction is written as its name and its operands, with spaces between and C in
 * unsigned decimal. A program's digest is the first 8 bytes of the SHA-256 of its 512 lines, each ending in "\n".
 */
export const worked = {
  seed: "abc",
  programKey: ["c538fa793ed99a50", "d2fd3e8871310ea1", "d2be7d8aff1f823a", "557b84887cfe6c0e"],
  inputKey: ["610218b2104c3f5a", "4222e8a58e702331", "0d53a2563a33148d", "7c24f97da4bff21f"],
  stream: ["f695edd02205449d", "51c1ac51cd19a7d1", "adf4cb303b9814cf", "79793a52d965083d"],
  firstInstructions: [
    "mul r5 r0",
    "mark",
    "mul r3 r4",
    "xor r2 r6",
    "sub r6 r4",
    "mul r4 r7",
    "addconst r1 2763976214",
    "rotate r2 31",
    "mul r0 r2",
    "addconst r7 2173334249",
    "rotate r6 25",
    "mulhs r6 r3",
    "addshift r3 r2 0",
    "mul r2 r3",
    "addconst r5 4040283814",
    "xor r1 r7",
    "mul r7 r5",
    "branch 17153",
    "mul r1 r0",
    "sub r5 r3",
    "xor r0 r4",
    "mulhu r3 r3",
    "addconst r6 2709365943",
    "mul r5 r7",
    "sub r6 r2",
    "xor r0 r2",
    "mul r6 r4",
    "addconst r7 2288117948",
    "xorconst r2 1256890439",
    "mul r0 r2",
    "addconst r1 8662750",
    "sub r2 r4",
    "mul r1 r4",
    "mark",
    "mul r3 r4",
    "sub r6 r5",
    "rotate r7 7",
    "mul r7 r0",
    "rotate r5 9",
    "sub r4 r2",
  ],
  digest: "63e65a4f9977b48e",
  /** The registers before and after the program. The first input takes no branch, and the second takes one. */
  runs: [
    {
      input: 4n,
      before: [
        "a9adcf1483452f91",
        "0d2a1fc11ab41368",
        "4911a243a2cbb796",
        "de953cfa188ccbe7",
        "6bd62bafd1aec52f",
        "de0ca2a814c4176f",
        "65544b28ca5207ed",
        "70e2ec866142b8be",
      ],
      after: [
        "fe3c51e855aa7490",
        "a9b8737e355e87bc",
        "823d50c0386dcf41",
        "1fcbf80231e81d10",
        "cb64da3ec2c5f1e8",
        "21eee846678355e3",
        "3df0ac8cbb7f7102",
        "055af47c45398bbb",
      ],
      output: "c3fe954df0c457c82fc9fbc60334dd5ed84cb83fa2e84f4616981a7c9e62ad49",
    },
    {
      input: 0n,
      before: [
        "e8a59a4b3ccb5e4a",
        "e45153f8bb93540d",
        "32c6accb77141596",
        "d5deaa56a3b1cfd7",
        "c5f6ff8435b80af4",
        "d26fd3ccfdf2a04f",
        "3d7fa0f14653348e",
        "f5a4750be0aa2ccf",
      ],
      after: [
        "98e76c79968c8d12",
        "73f78d2073836fee",
        "d10b95b136730965",
        "ca00b76a0ad14d97",
        "6cb6d7c794aa3ab5",
        "0c050a1190182646",
        "0fb0bef44b0d6895",
        "e717663361d14cd4",
      ],
      output: "ef560991338086d151134ea074e6d6113e13fdc3d45d28b01f24b7eb1bbe91e5",
    },
  ],
} as const

/**
 * Seeds chosen for their second tries: the seed, its program's digest, the first 8 bytes of the output for
 * input 0, and the places, counted from 0, whose first try fails.
 */
export const programs = [
  [0, "d4dd13cc1f719d08", "32b947b8a8e4641a", []],
  [1, "3e8569f0de81d659", "5e708352b10e8f00", []],
  [2, "33df5b62c2082491", "f4360333698f8fd2", [498]],
  [3, "abba0c07f6c0474f", "db0d2b105a1c8de7", [276]],
  [4, "ed8c8c151f02245e", "dc9843253891b777", []],
  [5, "db589b07f213c1ff", "ea25f2d88c0b2c2b", []],
  [6, "fa9c7591de3246d4", "78517f96f44c7c45", []],
  [7, "c9cbfb2fe17ef138", "d0381a7f45f7f124", []],
  [8, "e7a9d29a373a41af", "d6e53a3373e10f68", []],
  [9, "1814e67a0a575284", "aa146f5c6166da39", []],
  [10, "d0b2e7145a07ce3e", "e24aaa9eaefdc8d5", []],
  [11, "2d6fd693a4da8690", "b21245c40c422871", []],
  [12, "95c2ae492fda88da", "766227a445aca4ad", []],
  [16, "0b5cc0c3c907a73f", "46424618c4e74007", [498]],
  [22, "b804f47057f735bf", "fa693ddce720e60c", [415]],
  [26, "551caf7d992ac615", "9a9af81ad0013076", [148, 447]],
  [28, "b42cf8145d013345", "0eb9645ccb9290cd", [434]],
  [34, "4794d78018ec3320", "f726e4da02536e06", [31]],
  [36, "c03dc4b86b7b6c23", "b1eeb63522c5e03e", [20, 306]],
  [38, "dfb1b90121a9b18e", "803e61bd6643f64b", [415]],
  [48, "17a94bb6913f62ad", "5a52e8be0ef10d60", [306, 498]],
  [52, "33447e732cc3ea1f", "d0da13d86a33ed9f", [434]],
  [53, "31c782ec63c25724", "1f1cd1472871f2fa", [95]],
  [54, "3c2e909beff857f9", "82e7119412afe2b6", [338]],
  [58, "17cfb9ed077fb1b5", "9a0cd78133adb804", [383]],
  [66, "ffb45ec1263be18f", "fd8b9f988731c444", [141, 498]],
  [72, "4957da393386e72e", "17b77d16f1e268ff", [242]],
  [75, "15704cc6647e1edc", "c98048f64d952e7b", [255]],
  [78, "b94f2942f7d1b48c", "c414f19d2714216c", [498]],
  [80, "81e82b695828965c", "245dabe5c92747c3", [178, 333]],
  [90, "c55b750eaeb9eaaf", "0d3531bdb0426d61", [338]],
  [96, "c6d3dad0d3d47c8f", "466e22819e9f7f3f", [178]],
  [111, "f47e4bec0ce7b753", "69f4142e260ae03a", [274, 370]],
  [113, "93f235f3f3169613", "733891a51e41d863", [210]],
  [120, "2bec8e4beeb1cd30", "cd9d97a6b1ba74f3", [159]],
  [121, "510c4b33e0b3eb26", "38e6ee5eca209848", [434]],
  [145, "5c4604358290b996", "550b0336d0ab9ba4", [146, 178]],
  [159, "76b0f7dc7dc44e30", "7dca76de2550b7e1", [447]],
  [187, "a8f9716989314ae2", "7ea284b8e6c0d4dc", [447]],
  [211, "f15503646d272d10", "12c47352b34496ab", [255]],
  [266, "2d1cd78c4b47c313", "05d537bb22895e6c", [82, 242]],
  [273, "743c9a271ed74544", "ad3177f5189a9ce4", [45, 370]],
  [276, "09e65885ae43a284", "a5d79211ac0b44b9", [382, 498]],
  [298, "dc306a1c2cca41c8", "12d94f76dcd14de9", [242, 402]],
  [309, "ab718e5c53709cc2", "81288a179d7a1b80", [242, 397]],
  [328, "803b7b228dba329f", "883d5dadc675785d", [178, 402]],
  [365, "593f2982ed240a3f", "8be1c0912c0b876c", [190, 191]],
  [369, "462fbd414ad0f237", "05f52980fc99e538", [146, 212]],
  [380, "3758ba1a35407f4d", "8f6eaf639b77c515", [50, 146]],
  [607, "97cc07efd163231d", "0b4ff54f1abd13aa", [148, 287]],
  [643, "3a197bbe8c87c06e", "b4b2a882cff3c15c", [95, 298]],
  [719, "12f3984aa593eed4", "27f0253c9ce68920", [404, 466]],
  [759, "109f8bacd8647fe0", "057a51bd899c17c5", [31, 50]],
  [848, "91fa6407995600b0", "b14b8003782575b6", [319, 434]],
  [971, "cec28b746f7b2878", "04ae1c43cab040e7", [50, 127]],
  [976, "3610573b74363f7c", "2f5925e200496a6d", [127, 402]],
  [1149, "3acc8f174db9a5d3", "0ddbb6f37c851644", [20, 82]],
  [1155, "081523af1e611c88", "5321872a1b1240e8", [82, 479]],
  [1196, "f2ae46120f25786b", "48ae7c2c49b44305", [31, 178]],
  [1246, "78aa16c57d3d0e36", "5e76beb48ffe9009", [478, 479]],
  [2115, "4952b2f011ca85b4", "1b6e45ea6f536f9c", [50, 158, 159]],
  [2118, "998232b0e03261db", "a5df86d46f634974", [50, 127, 498]],
  [2223, "9e5a20fb274008b5", "5177386ba104aafb", [159, 319]],
  [2853, "6555bff8d62e5e07", "676dfc284ae6d747", [180, 191, 402]],
  [3426, "c72b185b115b0dfe", "ecb8fccaa2031b06", [20, 242, 338]],
  [3431, "bf88677124fb72e9", "8392608ac9132a1b", [52, 500]],
  [3720, "a98ef383c8f0395a", "0ea4d66ae8ee255a", [178, 306, 468]],
  [3943, "035104222dd380fe", "7397280889e38eb8", [127, 148]],
  [4066, "a95b99e70d24573a", "5cea6e1c93e22b03", [50, 146, 382]],
  [4786, "d8ddebf28fbbc677", "a3481740886f0271", [415, 434, 498]],
  [4906, "a23fc150b7c0db63", "44467e6dd6118337", [95, 319]],
  [5610, "aaff64a584cc850e", "1ac4a04f67687dbf", [159, 479]],
  [5962, "0850ef208b741475", "22c0aa21173a2dff", [127, 338, 370, 479]],
  [6058, "1174695e16d7e0ae", "60a71e690e8dfddd", [286, 287]],
  [6192, "4c6e975ddf544f7e", "2a78efed13965324", [146, 319, 466]],
  [6248, "0560f8cf465670d0", "54fe46bb9a5b0161", [30, 31, 146]],
  [7311, "a8f20a5f687dc588", "787b9f6f49a50513", [274, 338, 511]],
  [7340, "11ecbacb72075fe5", "d971b62d47567f3a", [31, 402, 429]],
  [7520, "e4fa827008ceec3e", "380b5d40c609faaa", [148, 306, 370]],
  [8367, "779397ba11a450af", "8b327cf203d1f153", [50, 466, 479]],
  [8566, "bc26a44d6867ac31", "dbcb45b3e4f8a789", [114, 434, 511]],
  [8773, "d1ae7f316bc3af15", "e519c8ff1e78283b", [28, 148, 370]],
  [9147, "cc31695ae31bee3f", "d2b89d6f15ad0b27", [31, 82, 404]],
  [13047, "9991f4ad89e3cce6", "825ef22a7085d3bd", [84, 95, 210]],
  [14470, "ef332eca0f39c945", "66b3ef52aef7de6e", [365, 404, 447]],
  [16387, "2951211fc59e0d7b", "b6d01befa20de32c", [210, 255, 276]],
  [20939, "43c0c5dcd771c3f1", "9114db2c5ef9dbd4", [82, 351, 372]],
  [24116, "0d95e8db1a406dae", "460a9b2e0dba4b00", [116, 434, 511]],
  [24653, "be7f9a4fadd6b267", "0de88c46f6b577a7", [50, 222, 223, 479]],
  [41369, "d6b9a675f0bd8abc", "2abc4a99b65de8bd", [50, 223, 274, 319, 498]],
  [44190, "9a55ecce93a200f8", "b957fec7914d341f", [146, 178, 287, 319]],
  [82134, "5afa3898d4dc1468", "793ac7f5a75f16a7", [210, 274, 351, 478]],
  [82351, "d9fe031c0b9e32e3", "495e9912ea27ae83", [82, 307, 308, 466]],
  [90675, "74962484eaffb8f7", "1a04b0854e8f5d02", [159, 210, 223, 274]],
] as const

/** Every seed below 150,000 that is refused. */
export const refused = [1529, 13973, 20013, 67079, 115903, 135570] as const

/** Every solution of each challenge, in the reference's order. */
export const solutions = [
  { challenge: 0, solutions: [[0x5495, 0xa575, 0xc41e, 0xe6c4, 0x206c, 0xc37e, 0x30f1, 0xf3fc]] },
  { challenge: 1, solutions: [] },
  {
    challenge: 2,
    solutions: [
      [0x45bf, 0x4d49, 0x8fd2, 0xc9cd, 0x0a7f, 0xebef, 0x4fda, 0xfc2a],
      [0xa366, 0xb7d1, 0x5262, 0xde7b, 0x2815, 0x47f5, 0xaa77, 0xfd49],
      [0x43ff, 0xcdff, 0xa60c, 0xf380, 0x1326, 0x94ea, 0x19ab, 0xf3b1],
      [0x561a, 0x6f42, 0x49d5, 0x7d0b, 0x15e3, 0x2b23, 0x7008, 0xa59b],
      [0x0df6, 0xacfd, 0xaec6, 0xce1d, 0x5c33, 0x79b1, 0x1621, 0xe77e],
    ],
  },
  {
    challenge: 3,
    solutions: [
      [0x52b7, 0xac63, 0x8cd5, 0xf487, 0x7f20, 0xe0f7, 0x9459, 0xf7a3],
      [0x95f6, 0xae22, 0x66ca, 0xbaea, 0x0a32, 0x6366, 0xb09a, 0xf814],
    ],
  },
  {
    challenge: 4,
    solutions: [
      [0x0af9, 0xa12d, 0x87e1, 0xc9b4, 0x47c0, 0x66ef, 0x8112, 0xe43d],
      [0xa8a1, 0xd161, 0x0a98, 0xe520, 0xa0b3, 0xbb59, 0x63d9, 0xeb53],
    ],
  },
  {
    challenge: 5,
    solutions: [
      [0x798b, 0xb42c, 0xa343, 0xc3b8, 0x04aa, 0x2675, 0x5e0e, 0xf40a],
      [0x2a32, 0xa503, 0x3fd4, 0xc898, 0xbdba, 0xc7d9, 0x0c29, 0xf30b],
      [0x72bb, 0xac70, 0x496a, 0xc696, 0x1640, 0xb926, 0xd84c, 0xff74],
    ],
  },
  { challenge: 6, solutions: [[0x1a2e, 0x299b, 0x87bb, 0xb447, 0xbc3d, 0xedf8, 0x7c4e, 0xfdf1]] },
  {
    challenge: 7,
    solutions: [
      [0x2fce, 0x9b2f, 0x37ba, 0xd0fa, 0x11c4, 0x82a1, 0x462c, 0xe405],
      [0x6149, 0x7530, 0x4e95, 0x9875, 0x9970, 0xc512, 0xc1d8, 0xc964],
      [0x95b5, 0xc301, 0x8ca7, 0xe623, 0xaca4, 0xf20b, 0x55a0, 0xfab2],
    ],
  },
  { challenge: 8, solutions: [[0x4147, 0xa710, 0x25dc, 0xbf0c, 0x300d, 0xe386, 0xd859, 0xeb3d]] },
  {
    challenge: 9,
    solutions: [
      [0x2738, 0x9c63, 0x4bb0, 0xa6c8, 0x764f, 0xd49a, 0x4c0e, 0xdded],
      [0x5734, 0x8ed7, 0x5d23, 0xa5b5, 0x84d3, 0xde62, 0xd033, 0xf3c7],
    ],
  },
  {
    challenge: 11,
    solutions: [
      [0x774c, 0x9900, 0x6707, 0xb4e4, 0xd768, 0xdedb, 0x3bae, 0xe7ce],
      [0x81e4, 0xa3fc, 0x2052, 0xe1a1, 0x726a, 0x78f7, 0x8dc5, 0xfef5],
      [0x4ad8, 0x5d6b, 0x0ce0, 0xb8f8, 0x01fc, 0x87bc, 0x128a, 0xd0ad],
      [0x0af0, 0x3522, 0x02ce, 0x8563, 0x9ea3, 0xa99a, 0x99ad, 0xf734],
    ],
  },
] as const

/** Verdicts of each kind. */
export const verdicts = [
  {
    challenge: 0,
    solution: [0x5495, 0xa575, 0xc41e, 0xe6c4, 0x206c, 0xc37e, 0x30f1, 0xf3fc],
    verdict: "valid",
  },
  {
    challenge: 0,
    solution: [0x5495, 0xa575, 0xc41e, 0xe6c4, 0x206c, 0xc37e, 0xf3fc, 0x30f1],
    verdict: "order",
  },
  {
    challenge: 0,
    solution: [0xc41e, 0xe6c4, 0x5495, 0xa575, 0x206c, 0xc37e, 0x30f1, 0xf3fc],
    verdict: "order",
  },
  {
    challenge: 0,
    solution: [0x5495, 0xa575, 0xc41e, 0xe6c4, 0x30f1, 0xf3fc, 0x206c, 0xc37e],
    verdict: "order",
  },
  {
    challenge: 0,
    solution: [0x206c, 0xc37e, 0x30f1, 0xf3fc, 0x5495, 0xa575, 0xc41e, 0xe6c4],
    verdict: "order",
  },
  {
    challenge: 0,
    solution: [0x0000, 0x0000, 0x0000, 0x0000, 0x0000, 0x0000, 0x0000, 0x0000],
    verdict: "partial sum",
  },
  {
    challenge: 0,
    solution: [0x0030, 0x007c, 0x0109, 0x0141, 0xda09, 0xfab0, 0xf95b, 0xffff],
    verdict: "partial sum",
  },
  {
    challenge: 0,
    solution: [0x03b6, 0x1208, 0x0a82, 0x1324, 0xc9f6, 0xffff, 0xf95b, 0xffff],
    verdict: "partial sum",
  },
  {
    challenge: 0,
    solution: [0x03b6, 0x1208, 0x0a82, 0x1324, 0x0604, 0x0907, 0x0925, 0x1327],
    verdict: "final sum",
  },
  {
    challenge: 0,
    solution: [0x03b6, 0x1208, 0x0a82, 0x1324, 0x03b6, 0x1208, 0x0a82, 0x1324],
    verdict: "final sum",
  },
  {
    challenge: 1,
    solution: [0x5495, 0xa575, 0xc41e, 0xe6c4, 0x206c, 0xc37e, 0x30f1, 0xf3fc],
    verdict: "partial sum",
  },
  {
    challenge: 1529,
    solution: [0x5495, 0xa575, 0xc41e, 0xe6c4, 0x206c, 0xc37e, 0x30f1, 0xf3fc],
    verdict: "challenge",
  },
  {
    challenge: 1529,
    solution: [0xf3fc, 0x30f1, 0xc37e, 0x206c, 0xe6c4, 0xc41e, 0xa575, 0x5495],
    verdict: "order",
  },
] as const
