"""Corpora as their makers lay them out, built here from tones."""

import gzip
import io
import json

import numpy as np
import pyarrow
import pytest
import soundfile
from pyarrow import parquet

from tests.training import tones
from torchcep._files.encodings import legacy_encoding
from torchcep.io.audio import read_audio
from torchcep.training.config import Reading, Split
from torchcep.training.data.corpora import list_clips, read_corpus
from torchcep.training.data.survey import survey


def made(folder, files):
    """Writes texts, bytes and lists of JSON records; None stands for a second of tones."""
    for number, (name, content) in enumerate(files.items()):
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, list):
            content = "".join(json.dumps(record) + "\n" for record in content)
        if content is None:
            soundfile.write(path, 0.1 * np.sin(np.arange(16000) * (1 + number) / 20), 16000, format="WAV")
        else:
            data = content if isinstance(content, bytes) else content.encode()
            path.write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    return folder


def found(place, **reading):
    """Each part's clips as they will be read: name, text, start, end and channel, without trailing defaults."""
    _, listing = list_clips(place, Reading(**reading))

    def row(clip):
        _, *span = clip.audio
        return (clip.audio.path.name, clip.text, *(span if span != [0, None, None] else ()))

    return {part: list(map(row, survey(clips).clips)) for part, clips in listing.parts.items()}


RECORDING = {"id": "r", "sources": [{"type": "file", "channels": [0, 1], "source": "audio/r.wav"}]}
SUPERVISION = {"id": "u", "recording_id": "r", "start": 0.25, "duration": 0.5, "channel": 1, "text": "one"}
ONE_AND_TWO = {"train": [("a.wav", "one")], "test": [("b.wav", "two")]}
BOTH_TRAIN = {"train": [("a.wav", "one"), ("b.wav", "two")]}
IN_FOLDERS = [f"{folder}/a.wav,one" for folder in ("train", "test", "holdout")]
LAYOUTS = {
    "Hugging Face, a table in each part": (
        {
            "train/a.wav": None,
            "train/metadata.csv": "file_name,transcription\na.wav,one",
            "test/b.wav": None,
            "test/metadata.jsonl": [{"file_name": "b.wav", "transcription": "two"}],
        },
        ONE_AND_TWO,
    ),
    "Hugging Face, one table": (
        {
            "data/train/a.wav": None,
            "data/test/b.wav": None,
            "metadata.csv": "file_name,text\ndata/train/a.wav,one\ndata/test/b.wav,two",
        },
        ONE_AND_TWO,
    ),
    "Common Voice, with open quotes": (
        {
            **dict.fromkeys(["clips/a.mp3", "clips/b.mp3", "clips/c.mp3", "clips/d.mp3"]),
            "train.tsv": "client_id\tpath\tsentence\tup_votes\n"
            'x\ta.mp3\t"One\t2\ny\tb.mp3\ttwo."\t2\nz\tc.mp3\t"Three"\t2',
            "test.tsv": "client_id\tpath\tsentence\tup_votes\nw\td.mp3\tfour\t2",
            "validated.tsv": "client_id\tpath\tsentence\tup_votes\nw\td.mp3\tfour\t2",
        },
        {"test": [("d.mp3", "four")], "train": [("a.mp3", '"One'), ("b.mp3", 'two."'), ("c.mp3", '"Three"')]},
    ),
    "any TSV, with open quotes": (
        {"a.wav": None, "b.wav": None, "all.tsv": 'path\ttext\na.wav\t"one\nb.wav\ttwo"'},
        {"train": [("a.wav", '"one'), ("b.wav", 'two"')]},
    ),
    "LJSpeech": ({"wavs/a.wav": None, "wavs/b.wav": None, "metadata.csv": 'a|"1|one\nb|two'}, BOTH_TRAIN),
    "TIMIT": (
        {
            **dict.fromkeys(["TRAIN/DR1/F0/SA1.WAV", "TRAIN/DR1/F0/SA1.WAV.wav", "TEST/DR2/M0/SX9.WAV"]),
            "TRAIN/DR1/F0/SA1.TXT": "0 16000 She had it.\n",
            "TEST/DR2/M0/SX9.TXT": "0 16000 2 more",
            "train_data.csv": "index,filename",
        },
        {"test": [("SX9.WAV", "2 more")], "train": [("SA1.WAV", "She had it.")]},
    ),
    "LibriTTS": (
        {
            **dict.fromkeys(["train-clean-100/1/2/a.wav", "test-clean/3/4/b.wav"]),
            "train-clean-100/1/2/a.normalized.txt": "one",
            "train-clean-100/1/2/a.original.txt": "1",
            "test-clean/3/4/b.normalized.txt": "two",
            "speakers.tsv": "READER\tGENDER",
        },
        ONE_AND_TWO,
    ),
    "lhotse's supervisions": (
        {"audio/r.wav": None, "recordings_train.jsonl.gz": [RECORDING], "supervisions_train.jsonl.gz": [SUPERVISION]},
        {"train": [("r.wav", "one", 0.25, 0.75, 1)]},
    ),
    "lhotse's cuts": (
        {
            "audio/r.wav": None,
            "cuts_dev.jsonl.gz": [{"id": "c", "start": 0.125, "supervisions": [SUPERVISION], "recording": RECORDING}],
            "supervisions_dev.jsonl.gz": [SUPERVISION],
        },
        {"train": [("r.wav", "one", 0.375, 0.875, 1)]},
    ),
    "Kaldi's channels": (
        {"a.wav": None, "wav.scp": "r a.wav", "text": "u one\nv two", "segments": "u r 0 0.5 0\nv r 0.5 1 B"},
        {"train": [("a.wav", "one", 0, 0.5, 0), ("a.wav", "two", 0.5, 1, 1)]},
    ),
    "ESPnet's overlapping folders": (
        {
            "a.wav": None,
            "b.wav": None,
            **{f"{folder}/wav.scp": "a ../a.wav\nb ../b.wav" for folder in ("train", "train_dev", "train_nodev")},
            "train/text": "a one\nb two",
            "train_dev/text": "b two",
            "train_nodev/text": "a one",
        },
        {"train": [("a.wav", "one")], "validation": [("b.wav", "two")]},
    ),
    "NeMo's durations": (
        {
            "a.wav": None,
            "manifest.json": [
                {"audio_filepath": "a.wav", "duration": 0.5, "text": "one"},
                {"audio_filepath": "a.wav", "offset": 0.5, "duration": 0.25, "text": "two"},
                {"audio_filepath": "a.wav", "duration": 0.99, "text": "all"},
            ],
        },
        {"train": [("a.wav", "one", 0, 0.5, None), ("a.wav", "two", 0.5, 0.75, None), ("a.wav", "all")]},
    ),
    "SpeechBrain's JSON": (
        {
            "a.wav": None,
            "b.wav": None,
            "train.json": json.dumps(
                {"x": {"wav": "a.wav", "wrd": "one"}, "y": {"wav": "b.wav", "wrd": "two"}}, indent=1
            ),
        },
        BOTH_TRAIN,
    ),
    "ESC-50": (
        {
            "audio/a.wav": None,
            "audio/b.wav": None,
            "meta/esc50.csv": "filename,fold,target,category\na.wav,1,0,one\nb.wav,2,1,two",
        },
        BOTH_TRAIN,
    ),
    "UrbanSound, whose times are not the clips'": (
        {
            "audio/fold1/a.wav": None,
            "audio/fold2/b.wav": None,
            "metadata/U.csv": "slice_file_name,start,end,classID,class\na.wav,0.1,0.4,0,one\nb.wav,50,54,1,two",
        },
        BOTH_TRAIN,
    ),
}


@pytest.mark.parametrize(("files", "expected"), LAYOUTS.values(), ids=LAYOUTS)
def test_each_layout_gives_its_clips(tmp_path, files, expected):
    assert found(made(tmp_path, files)) == expected


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("start,stop", "0.25,0.5"),
        ("onset,offset", "0.25,0.5"),
        ("Start Time (ms),endTime_ms", "250,500"),
        ("start_sample,end_sample", "4000,8000"),
        ("begin,duration[ms]", "0:00.25,250"),
    ],
)
def test_times_under_any_usual_name_and_unit(tmp_path, header, times):
    made(tmp_path, {"a.wav": None, "all.csv": f"wav,words,{header}\na.wav,one,{times}"})
    assert found(tmp_path) == {"train": [("a.wav", "one", 0.25, 0.5, None)]}


def test_any_table_is_read_by_naming_its_columns_and_a_time_is_never_dropped_in_silence(tmp_path):
    made(tmp_path, {"a.wav": None, "all.csv": "Sound,Said,text,t_from,t_to\na.wav,one,no,4000,8000"})
    columns = {"path": "sound", "text": "Said"}
    with pytest.raises(ValueError, match="'t_from' seems to bound a segment"):
        found(tmp_path, columns=columns)
    assert found(tmp_path, columns={**columns, "start": None}) == {"train": [("a.wav", "one")]}
    timed = found(tmp_path, columns={**columns, "start": "t_from", "end": "t_to"}, time_unit="samples")
    assert timed == {"train": [("a.wav", "one", 0.25, 0.5, None)]}
    with pytest.raises(ValueError, match="no column 'begins'"):
        found(tmp_path, columns={**columns, "start": "begins"})


def test_parquet_with_embedded_audio_and_named_classes(tmp_path):
    def encoded(level):
        soundfile.write(file := io.BytesIO(), np.full(800, level), 16000, format="FLAC")
        return {"bytes": file.getvalue(), "path": "gone.flac"}

    features = {"huggingface": json.dumps({"info": {"features": {"label": {"names": ["dog bark", "rain"]}}}})}
    (tmp_path / "data").mkdir()
    for name, levels in (("train-00000-of-00001", [0.25, 0.5]), ("test-00000-of-00001", [0.75])):
        table = pyarrow.table({"audio": list(map(encoded, levels)), "label": [1, 0][: len(levels)], "start": levels})
        parquet.write_table(table.replace_schema_metadata(features), tmp_path / f"data/{name}.parquet")
    _, listing = list_clips(tmp_path, Reading())
    heard = {
        part: [(read_audio(clip.audio, 16000).mean(), clip.text) for clip in clips]
        for part, clips in listing.parts.items()
    }
    assert heard == {"test": [(0.75, "rain")], "train": [(0.25, "rain"), (0.5, "dog bark")]} and listing.are_labels


@pytest.mark.parametrize(
    ("files", "doubt"),
    [
        ({"train/a.wav": None, "test/b.wav": None}, "test, train, but some are the names of parts"),
        ({"01/0_01_0.wav": None, "02/0_02_0.wav": None}, "01, 02, but they look like numbers"),
        ({"fold1/a.wav": None, "fold2/b.wav": None}, "speakers or folds"),
        ({"ann/a.wav": None, "ann/a.lab": "one", "bob/b.wav": None}, r"a\.lab may hold transcripts"),
        ({"ann/a.wav": None, "bob/b.wav": None, "bob/prompts.tsv": "b\ttwo"}, r"prompts\.tsv may hold"),
    ],
)
def test_a_tree_that_only_might_be_words_is_refused_until_the_layout_is_named(tmp_path, files, doubt):
    with pytest.raises(ValueError, match=f"{doubt}.*corpus.layout=words"):
        found(made(tmp_path, files))
    assert {text for _, text in found(tmp_path, layout="words")["train"]} == {name.split("/")[0] for name in files}


def test_digits_and_the_word_train_are_still_words_and_transcripts_can_be_asked_for(tmp_path):
    assert len(found(made(tmp_path / "x", dict.fromkeys(["0/a.wav", "7/a.wav"])))["train"]) == 2
    assert len(found(made(tmp_path / "y", dict.fromkeys(["train/a.wav", "car/a.wav", "bus/a.wav"])))["train"]) == 3
    made(tmp_path / "z", {"ann/a.wav": None, "ann/a.lab": "one\n", "bob/b.wav": None, "bob/b.txt": "two"})
    assert found(tmp_path / "z", layout="transcripts") == BOTH_TRAIN


def test_audio_that_the_layout_leaves_out_is_counted(tmp_path, caplog):
    tones.word_folders(tmp_path, 3, 1)
    read_corpus(tmp_path, Split())
    assert not caplog.text
    made(tmp_path, {"stray.wav": None, "_noise/b.wav": None, "low/no_suffix": None})
    assert sum(map(len, read_corpus(tmp_path, Split()).parts.values())) == 10
    assert "2 audio files" in caplog.text and "stray.wav" in caplog.text


def test_one_recording_is_split_by_segment_with_a_notice(tmp_path, caplog):
    rows = [{"audio_filepath": "a.wav", "offset": start / 10, "duration": 0.1, "text": "one"} for start in range(10)]
    parts = read_corpus(made(tmp_path, {"a.wav": None, "manifest.json": rows}), Split()).parts
    assert list(map(len, parts.values())) == [7, 1, 2] and "split by segment" in caplog.text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Tür schließen, später", "cp1252"),
        ("été à l'œuvre", "cp1252"),
        ("włącz światło w pokoju", "cp1250"),
        ("открой дверь и включи свет в комнате", "cp1251"),
        ("请打开门，然后把房间里的灯关上", "gb18030"),  # noqa: RUF001
        ("ドアを開けて、部屋の電気を消してください", "cp932"),
    ],
)
def test_a_legacy_code_page_is_refused_until_it_is_named(tmp_path, text, encoding):
    made(tmp_path, {"a.wav": None, "all.csv": f"path;text\na.wav;{text}".encode(encoding)})
    with pytest.raises(ValueError, match=r"all\.csv, line 2.*--encoding"):
        found(tmp_path)
    with legacy_encoding(encoding):
        assert found(tmp_path) == {"train": [("a.wav", text)]}


@pytest.mark.parametrize(
    "files",
    [
        lambda folder: {f"{folder}/a.wav": None, f"{folder}/metadata.csv": "file_name,text\na.wav,one"},
        lambda folder: {f"{folder}/1/2/1-2-3.flac": None, f"{folder}/1/2/1-2.trans.txt": "1-2-3 one"},
        lambda folder: {f"{folder}/1/2/a.wav": None, f"{folder}/1/2/a.normalized.txt": "one"},
        lambda folder: {f"{folder}/one/a.wav": None},
        lambda folder: {f"{folder}/a.wav": None, "metadata.csv": "file_name,text\n" + "\n".join(IN_FOLDERS)},
    ],
    ids=["audio folders", "LibriSpeech", "LibriTTS", "words", "one table"],
)
def test_a_folder_with_no_parts_name_is_left_out_with_a_notice(tmp_path, caplog, files):
    made(tmp_path, files("train") | files("test") | files("holdout"))
    assert {part: len(clips) for part, clips in found(tmp_path).items()} == {"train": 1, "test": 1}
    assert "not named like train, dev or test: 'holdout'" in caplog.text


def test_a_parquet_file_with_no_parts_name_trains_only_where_no_other_does(tmp_path, caplog):
    made(tmp_path, {"a.wav": None})
    for name in ("train", "test", "invalidated"):
        parquet.write_table(pyarrow.table({"path": ["a.wav"], "text": [name]}), tmp_path / f"{name}-0-of-1.parquet")
    assert found(tmp_path)["train"] == [("a.wav", "train")] and "'invalidated'" in caplog.text
    (tmp_path / "train-0-of-1.parquet").unlink()
    assert found(tmp_path)["train"] == [("a.wav", "invalidated")]


def test_parquet_with_samples_or_with_bytes_as_numbers(tmp_path):
    soundfile.write(file := io.BytesIO(), np.full(800, -0.25), 8000, format="WAV")
    as_numbers = pyarrow.array([np.frombuffer(file.getvalue(), np.int8)])
    for number, columns in enumerate(
        [
            {"audio": [{"array": [-0.25] * 800, "sampling_rate": 8000, "path": "gone.wav"}]},
            {"sound": [{"array": [[-0.5] * 800, [0.0] * 800], "sampling_rate": 8000}]},
            {"audio": [[-8192] * 800], "sampling_rate": [8000]},
            {"mask": pyarrow.array([np.ones(3, np.int8)]), "audio": as_numbers},
            {"audio": pyarrow.StructArray.from_arrays([as_numbers], ["bytes"])},
        ]
    ):
        parquet.write_table(pyarrow.table({**columns, "text": ["one"]}), path := tmp_path / f"{number}.parquet")
        (clip,) = list_clips(path, Reading())[1].parts["train"]
        assert read_audio(clip.audio, 8000).tolist() == [-0.25] * 800
    parquet.write_table(pyarrow.table({"audio": [[0.5] * 800], "text": ["one"]}), path := tmp_path / "no_rate.parquet")
    with pytest.raises(ValueError, match="row 1: its audio must be numbers with a 'sampling_rate'") as refusal:
        list_clips(path, Reading())
    assert str(refusal.value).count("0.5") < 10


def test_common_voice_loses_only_the_quotes_that_a_csv_writer_added(tmp_path):
    sentences = ['"He said ""go"" twice."', '"Stop," she said.', '"Wait."']
    rows = "".join(f"a.wav\t{sentence}\t2\n" for sentence in sentences)
    made(tmp_path, {"clips/a.wav": None, "train.tsv": "path\tsentence\tup_votes\n" + rows})
    assert [text for _, text in found(tmp_path)["train"]] == ['He said "go" twice.', *sentences[1:]]


def test_common_voice_as_a_spreadsheet_saves_it_has_every_cell_in_quotes(tmp_path):
    made(tmp_path, {"a.wav": None, "train.tsv": '"path"\t"sentence"\t"up_votes"\n"a.wav"\t"""Wait."""\t"2"'})
    assert found(tmp_path) == {"train": [("a.wav", '"Wait."')]}


def test_a_supervision_that_spans_two_windows_counts_once(tmp_path):
    cuts = [
        {"id": "c", "start": start, "duration": 0.5, "recording": RECORDING, "supervisions": [supervision]}
        for start in (0.0, 0.5)
        for supervision in [{**SUPERVISION, "start": 0.25 - start, "channel": 0}]
    ]
    assert found(made(tmp_path, {"audio/r.wav": None, "cuts.jsonl": cuts})) == {
        "train": [("r.wav", "one", 0.25, 0.75, 0)]
    }


def test_utf8_with_one_damaged_line_is_refused_and_not_read_as_a_code_page(tmp_path):
    made(tmp_path, {"a.wav": None, "all.csv": "path,text\na.wav,öffnen\n".encode() + b"a.wav,T\xfcr"})
    with pytest.raises(ValueError, match="line 3: this is not UTF-8"):
        found(tmp_path)


def test_case_and_punctuation_change_only_on_request(tmp_path):
    text = "\u201cDon\u2019t,\u201d he said\u2014TWICE. 好。 हिंदी"
    made(tmp_path, {"a.wav": None, "all.tsv": f"path\ttext\na.wav\t{text}"})
    assert found(tmp_path)["train"][0][1] == text
    assert found(tmp_path, case="lower", punctuation="remove")["train"][0][1] == "don't he said twice 好 हिंदी"


def test_a_channel_is_a_number_or_a_side_and_any_other_name_is_refused(tmp_path):
    made(tmp_path, {"a.wav": None, "all.csv": "path,text,channel\na.wav,one,Left\na.wav,two,right"})
    assert [row[-1] for row in found(tmp_path)["train"]] == [0, 1]
    made(tmp_path, {"all.csv": "path,text,channel\na.wav,one,agent"})
    with pytest.raises(ValueError, match="not 'agent'"):
        found(tmp_path)
