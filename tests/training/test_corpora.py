import json
import shutil
import urllib.error
from pathlib import Path

import pytest

from tests.training import tones
from torchcep.io.audio import Excerpt
from torchcep.io.listings.corpus import Corpus, utterance
from torchcep.io.listings.manifests import read_manifests
from torchcep.training.config import Reading, Split
from torchcep.training.data.corpora import read_corpus


def listing(corpus, part):
    return [(clip.audio.path.name, clip.text, clip.speaker) for clip in corpus.parts[part]]


def speakers(corpus):
    return [{clip.speaker for clip in part} for part in corpus.parts.values()]


def test_without_lists_a_seeded_split_keeps_speakers_apart(tmp_path):
    tones.word_folders(tmp_path)
    tones.speak(tmp_path / "_background_noise_/a.wav", "low")
    first, again, other = (speakers(read_corpus(tmp_path, Split(seed=seed))) for seed in (0, 0, 1))
    assert first == again != other and list(map(len, first)) == [7, 1, 2] and len(set.union(*first)) == 10


def test_speech_commands_lists(tmp_path):
    tones.word_folders(tmp_path, speakers=3, takes=1)
    (tmp_path / "testing_list.txt").write_text("low\\s0_nohash_0.wav\r\n\r\n", "utf-16")
    (tmp_path / "validation_list.txt").write_text("mid/s1_nohash_0.wav", "utf-8-sig")
    corpus = read_corpus(tmp_path, Split())
    assert listing(corpus, "test") == [("s0_nohash_0.wav", "low", "s0")] and len(corpus.parts["train"]) == 7
    for text, message in (("low/gone.wav", ", line 1"), ("", " is empty")):
        (tmp_path / "testing_list.txt").write_text(text)
        with pytest.raises(ValueError, match=rf"testing_list\.txt{message}"):
            read_corpus(tmp_path, Split())


def test_folders_named_for_their_parts(tmp_path):
    for part in ("train", "dev", "test"):
        tones.word_folders(tmp_path / part, speakers=1, takes=1)
    assert {clip.text for clip in read_corpus(tmp_path, Split()).parts["validation"]} == set(tones.PITCHES)


def test_free_spoken_digits(tmp_path):
    for name in ("0_a_0", "7_a_1", "0_b_0", "7_b_0", "7_c_12"):
        tones.speak(tmp_path / f"recordings/{name}.wav", "low")
    corpus = read_corpus(tmp_path, Split())
    assert ("7_c_12.wav", "7", "c") in [row for part in corpus.parts for row in listing(corpus, part)]
    assert list(map(len, speakers(corpus))) == [1, 1, 1]


def test_sphinx(tmp_path):
    corpus = read_corpus(tones.sphinx(tmp_path, speakers=3), Split())
    assert speakers(corpus)[2] == {"s3", "s4"} and all(
        set(c.text.lower().split()) <= set(tones.PITCHES) for c in corpus.parts["test"]
    )


def test_librispeech(tmp_path):
    for subset, speaker in (("train-clean-100", "19"), ("dev-clean", "84"), ("test-clean", "61")):
        chapter = tones.speak(tmp_path / f"LibriSpeech/{subset}/{speaker}/7/{speaker}-7-0000.flac", "low").parent
        (chapter / f"{speaker}-7.trans.txt").write_text(f"{speaker}-7-0000 IT'S LOW\n")
    for folder in (tmp_path, tmp_path / "LibriSpeech"):
        assert listing(read_corpus(folder, Split()), "validation") == [("84-7-0000.flac", "IT'S LOW", "84")]


def test_kaldi_folders_with_segments(tmp_path):
    audio = tones.speak(tmp_path / "a b.wav", "low mid")
    for part in ("train", "test_clean"):
        (tmp_path / part).mkdir()
        files = {
            "wav.scp": f"rec {audio}",
            "text": "u1 low\nu2 mid  mid",
            "utt2spk": "u1 x\nu2 y",
            "segments": "u1 rec 0 0.4\nu2 rec 0.4 -1",
        }
        for name, text in files.items():
            (tmp_path / part / name).write_text(text)
    clips = read_corpus(tmp_path, Split()).parts["test"]
    assert [(c.text, c.speaker, c.audio.start, c.audio.end) for c in clips] == [
        ("low", "x", 0, 0.4),
        ("mid mid", "y", 0.4, None),
    ]
    (tmp_path / "train/wav.scp").write_text("rec sox a.wav -t wav - |")
    with pytest.raises(ValueError, match="commands are not run"):
        read_corpus(tmp_path, Split())


MANIFESTS = {
    "plain.csv": 'path,text,speaker,split,start\nclips/é.wav,"low, mid",a,train,\n'
    "clips/é.wav,low,b,dev,\nclips/é.wav,mid,c,test,0.25\n",
    "excel.CSV": "sep=;\r\nMy corpus;;;;\r\n;;;;\r\n Audio Path ;Transcript;Speaker ID;Split;Offset;\r\n"
    "clips\\é.wav;low, mid;a;Train;;\r\n;;;;\r\n"
    "clips/é.wav;low;b;Validation;;\r\nclips/é.wav; mid ;c;TEST;0,25;\r\n",
    "unicode.txt": "file\tlabel\tclient_id\tset\tstart\né.wav\tlow, mid\ta\ttrain\n"
    "é.wav\tlow\tb\tval\né.wav\tmid\tc\ttest\t2.5E-01",
    "nemo.jsonl": "\n\n".join(
        json.dumps({"audio_filepath": "clips/é.wav", "text": text, "speaker": speaker, "split": part, "offset": start})
        for text, speaker, part, start in (
            ("low, mid", "a", "train", None),
            ("low", "b", "dev", 0),
            ("mid", "c", "test", 0.25),
        )
    ),
}


@pytest.mark.parametrize("name", MANIFESTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_manifests_as_people_save_them(tmp_path, name, encoding):
    tones.speak(tmp_path / "clips/é.wav", "low")
    (tmp_path / name).write_bytes(MANIFESTS[name].encode(encoding))
    corpus = read_corpus(tmp_path / name, Split())
    assert [listing(corpus, part) for part in corpus.parts] == [
        [("é.wav", *row)] for row in (("low, mid", "a"), ("low", "b"), ("mid", "c"))
    ]
    assert corpus.parts["test"][0].audio.start == 0.25


@pytest.mark.parametrize(
    ("text", "expected"),
    [('path,text\na.wav,"one,\ntwo"', "one, two"), ('path\ttext\na.wav\t"One," he said', '"One," he said')],
)
def test_line_breaks_and_bare_quotes_within_a_transcript(tmp_path, text, expected):
    tones.speak(tmp_path / "a.wav", "low")
    (tmp_path / "all.csv").write_text(text)
    assert read_manifests(tmp_path, Reading()).parts["train"][0].text == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("path,text\na.wav,one, two", "line 2: the cells do not line up"),
        ('path,text\na.wav,"one\na.wav,two', "line 3: a quote is unclosed"),
        ("path,text\na.wav,\na.wav, ", "Every transcript of the train part is empty"),
        ('path,text\na.wav,"one\na.wav,two"', "line 3: a quote is unclosed.*other rows"),
        ("sound,said\na.wav,one", r"name yours among \['sound', 'said'\]"),
        ("path,text,split\na.wav,one,spare", "'spare' is not train"),
        ("path,text,start\na.wav,one,soon", "start must be seconds"),
        ("a.wav,one", "needs a header"),
        ("path,text", "lists no clips"),
        ("path,text\na.wav,one", "too few"),
    ],
)
def test_wrong_manifests(tmp_path, text, message):
    tones.speak(tmp_path / "a.wav", "low")
    (tmp_path / "all.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_corpus(tmp_path, Split())


@pytest.mark.parametrize(("name", "loader"), [("speechcommands", "SPEECHCOMMANDS"), ("LibriSpeech", "LIBRISPEECH")])
def test_a_download_that_fails_says_what_to_do(tmp_path, monkeypatch, name, loader):
    def offline(*arguments, **options):
        raise urllib.error.URLError("no route")

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(f"torchaudio.datasets.{loader}", offline)
    with pytest.raises(OSError, match=r"Could not download.*no route.*--data"):
        read_corpus(type(tmp_path)(name), Split())


def test_a_downloaded_corpus_is_read_where_torchaudio_keeps_it(tmp_path, monkeypatch):
    folder = tones.word_folders(tmp_path / "torchcep/speechcommands/SpeechCommands/speech_commands_v0.02", 3, 1)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("torchaudio.datasets.speechcommands.download_url_to_file", None)
    assert read_corpus(type(tmp_path)("speech_commands"), Split()).parts["test"][0].audio.path.is_relative_to(folder)


def test_a_download_that_was_interrupted_while_unpacking_is_unpacked_anew(tmp_path, monkeypatch):
    whole = tones.word_folders(tmp_path / "whole", 3, 1)

    def download(url, archive, **options):
        Path(archive).touch()

    def unpack_half(archive, folder):
        shutil.copytree(whole / "low", Path(folder, "low"))
        raise KeyboardInterrupt

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("torchaudio.datasets.speechcommands.download_url_to_file", download)
    monkeypatch.setattr("torchaudio.datasets.speechcommands._extract_tar", unpack_half)
    with pytest.raises(KeyboardInterrupt):
        read_corpus(Path("speechcommands"), Split())
    monkeypatch.setattr("torchaudio.datasets.speechcommands.download_url_to_file", None)
    monkeypatch.setattr("torchaudio.datasets.speechcommands._extract_tar", lambda _, to: shutil.copytree(whole, to))
    corpus = read_corpus(Path("speechcommands"), Split())
    assert corpus.fingerprint() == read_corpus(whole, Split()).fingerprint()


def test_the_real_corpora_have_their_published_sizes(data):
    words, an4 = (read_corpus(data / name, Split()) for name in ("words", "an4"))
    assert [len(part) for part in words.parts.values()] == [2443, 306, 1325] and list(map(len, speakers(words))) == [
        140,
        22,
        77,
    ]
    assert (len(an4.parts["train"]) + len(an4.parts["validation"]), len(an4.parts["test"])) == (948, 130)


def test_the_fingerprint_follows_clips_texts_and_parts_but_not_the_folder(tmp_path):
    def fingerprint(folder="here", name="a.wav", text="one", end=None, channel=None, part="train"):
        parts = {"train": [], "validation": [], "test": []}
        clip = utterance(Excerpt(tmp_path / folder / name, end=end, channel=channel), text, "s")
        return Corpus("any", {**parts, part: [clip]}).fingerprint()

    changes = [{}, {"name": "b.wav"}, {"text": "two"}, {"end": 1.0}, {"channel": 0}, {"part": "test"}]
    assert len({fingerprint(**change) for change in changes}) == 6 and fingerprint("there") == fingerprint()


def test_librispeech_as_opus_has_its_three_parts(data):
    corpus = read_corpus(data / "librispeech", Split())
    assert [len(part) for part in corpus.parts.values()] == [1364, 155, 100] and not corpus.chosen
